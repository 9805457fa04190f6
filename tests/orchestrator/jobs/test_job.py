import pytest

from teravox.errors import InputError
from teravox_orchestrator.jobs.job import load_job, output_of

JOB = 'output = "öut"\n[scan]\nfiles = ["scan/*"]\n[phase]\nmethod = "paganin"\ndelta_beta = 140\n'


def load(folder, text, encoding="utf-8"):
    (folder / "job.toml").write_bytes(text.encode(encoding))
    return load_job(folder / "job.toml")


def test_paths_start_at_the_job_file(tmp_path):
    job = load(tmp_path, JOB)
    assert (job.output, job.scan.files) == (f"{tmp_path}/öut", (f"{tmp_path}/scan/*",))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encoding_line_ends_and_letter_case_change_nothing(tmp_path, encoding):
    typed = JOB.replace("[phase]\nmethod", "\n[Phase]\nMETHOD").replace("paganin", "Paganin")
    assert load(tmp_path, typed.replace("\n", "\r\n"), encoding) == load(tmp_path, JOB)


@pytest.mark.parametrize(
    ("old", "new", "told"),
    [
        ("delta_beta", "delta_bta", "phase.delta_bta is not a setting. Did you mean delta_beta?"),
        ("[phase]", "[phaze]", "phaze is not a setting. Did you mean phase?"),
        ("delta_beta = 140", "centre_px = 3", "It belongs under [scan]"),
        ("delta_beta = 140", 'output = "x"', "Move output above the first table"),
        ('output = "öut"', "", "output is missing"),
        ("140", '"much"', "phase.delta_beta is 'much'"),
        ("140", "nan", "phase.delta_beta is nan"),
        ("140", "1,5", "is not TOML"),
        ('"paganin"', '"pagani"', "'paganin'"),
        ('"öut"', '"ftp://host/x"', "unknown kind of address"),
        ('"öut"', '"s3://lab/public/x"', "anyone could read work/"),
        ("[phase]", '[volume]\nsource = "a"\n[phase]', "Remove one of them"),
        (
            '[scan]\nfiles = ["scan/*"]',
            '[volume]\nsource = "a"',
            "[phase] has no effect without [scan]",
        ),
    ],
)
def test_a_mistake_is_named_with_its_cure(tmp_path, old, new, told):
    with pytest.raises(InputError) as refusal:
        load(tmp_path, JOB.replace(old, new))
    assert f"{tmp_path}/job.toml" in str(refusal.value)
    assert told in str(refusal.value)


@pytest.mark.parametrize("part", ["", "/public", "/public/", "/work"])
def test_an_output_is_found_from_its_public_or_work_folder(tmp_path, part):
    (tmp_path / "out/work").mkdir(parents=True)
    (tmp_path / "out/work/run.json").write_text("{}")
    assert output_of(f"{tmp_path}/out{part}") == f"{tmp_path}/out"
