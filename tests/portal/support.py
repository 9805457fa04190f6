"""A portal to test against."""

from sqlalchemy.orm import Session

from teravox_portal.auth import accounts
from teravox_portal.auth.middleware import COOKIE
from teravox_portal.db.models import User

USER, PASSWORD = "tester", "a long password"
_hashes = {}  # slow to make, by design


def new_token(engine):
    """For USER, who is added on first use."""
    with Session(engine) as session, session.begin():
        if USER not in accounts.user_names(session):
            if PASSWORD not in _hashes:
                _hashes[PASSWORD] = accounts.set_password(session, USER, PASSWORD).password_hash
            else:
                session.add(User(name=USER, password_hash=_hashes[PASSWORD]))
        return accounts.issue_token(session, accounts.find_user(session, USER), "test")


def log_in(page, address, engine):
    page.context.add_cookies([{"name": COOKIE, "value": new_token(engine), "url": address}])


NASTY = [
    "<script>document.title='run'</script><img src=x onerror=\"document.title='run'\">",
    '=HYPERLINK("http://127.0.0.1:9","x")',
    'Robert\'); DROP TABLE labels;-- "quoted", 100% a_b \\',
    "#1 +2; 3 4 5 6 7 8 9 {{ 7 * 7 }} µ 海馬",
]
"""Text that must stay text."""

TERMS = """name,acronym,parent,colour,links
Brain,Br,,,
Thalamus,TH,Brain,ff7080,
Hypothalamus,HY,Br,,
Central medial nucleus,CM,Thalamus,#ff9090,Atlas page https://example.org/cm
Cranial nerves,cm,Brain,,
Noyau réticulaire,RT,TH,,
"""


def point(x, y):
    return {"type": "Point", "coordinates": [x, y]}


def add_label(client, term, slide=1, geometry=None, note=""):
    body = {"term": term, "geometry": geometry or point(600, 450), "note": note}
    response = client.post(f"/api/slides/{slide}/labels", json=body)
    assert response.status_code == 201, response.text
    return response.json()
