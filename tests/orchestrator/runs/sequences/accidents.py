"""Which of our files are damaged and how, and where a user leaves files of their own."""

WAYS = ("delete", "empty", "cut off", "zero", "zero")
VICTIMS = (
    r"^public/", r"\.shard$", r"^public/.*(info|json|html|xml)$|^result", r"^public/slides/",
    r"^public/.*(\.tif|/c/.*)$", r"^work/stages/", r"^work/stages/.*/c/", "/staged-",
    r"^work/receipts/", "manifest", "^work/published/", r"^work/(run|plans|outcome)",
)  # fmt: skip
OWN_FILES = (
    "notes.txt", "public/notes.txt", "public/mine/info", "public/volume/notes.txt",
    "public/registered/old/0.shard", "public/volume_tiff/slice_best.tif", "public/v/notes.txt",
    "public/slides/a/labels.json", "public/slides/mine/0-0-0.jpg", "work/notes.txt",
    "work/stages/notes.txt", "work/runs/notes.txt", "work/receipts/notes.txt",
    "work/plans/notes.txt", "work/published/notes.txt",
)  # fmt: skip


def harm(path, how, die, elsewhere):
    data = path.read_bytes()
    start = die.randrange(len(data) or 1)
    if how == "delete":
        path.rename(elsewhere / "deleted")
    elif how == "zero":
        path.write_bytes(data[:start] + bytes(len(data[start : start + 512])) + data[start + 512 :])
    else:
        path.write_bytes(data[: start if how == "cut off" else 0])
