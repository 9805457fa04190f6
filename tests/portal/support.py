"""A portal to test against."""

import threading
from contextlib import contextmanager

from sqlalchemy.orm import Session

from teravox_orchestrator.file_server import LOOPBACK, listen, server_of
from teravox_portal import accounts
from teravox_portal.gate import COOKIE

USER, PASSWORD = "tester", "a long password"


@contextmanager
def serving(app):
    """The app's address on loopback."""
    with listen(LOOPBACK, 0) as listener:
        address = f"http://{LOOPBACK}:{listener.getsockname()[1]}"
        server = server_of(app)
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        try:
            yield address
        finally:
            server.should_exit = True
            thread.join()


def new_token(engine):
    """For USER, who is added on first use."""
    with Session(engine) as session, session.begin():
        if USER not in accounts.user_names(session):
            accounts.set_password(session, USER, PASSWORD)
        return accounts.issue_token(session, accounts.find_user(session, USER), "test")


def log_in(page, address, engine):
    page.context.add_cookies([{"name": COOKIE, "value": new_token(engine), "url": address}])
