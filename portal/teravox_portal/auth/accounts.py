"""Users, their passwords and their tokens."""

import hashlib
import hmac
import re
import secrets
import time
from collections.abc import Sequence

from sqlalchemy import delete, or_, select
from sqlalchemy.orm import Session

from teravox.errors import InputError
from teravox_portal.db.models import Token, User

BROWSER_PURPOSE = "browser session"
"""The purpose of the tokens that logging in makes."""
MIN_PASSWORD_LENGTH = 8
_SCRYPT_COST = (2**15, 8, 3)  # N, r, p: one of OWASP's equivalent settings, at 32 MiB


def _hash_password(password: str, salt: str, cost: tuple[int, ...] = _SCRYPT_COST) -> str:
    n, r, p = cost
    typed = password.encode(errors="replace")
    key = hashlib.scrypt(typed, salt=salt.encode(), n=n, r=r, p=p, maxmem=2**28, dklen=32)
    return f"scrypt${n}${r}${p}${salt}${key.hex()}"


def _digest(secret: str) -> str:
    return hashlib.sha256(secret.encode()).hexdigest()


def _user_named(session: Session, name: str) -> User | None:
    return session.scalar(select(User).where(User.name == name.strip().casefold()))


def find_user(session: Session, name: str) -> User:
    if user := _user_named(session, name):
        return user
    raise InputError(f"There is no user {name!r}. Add one with: teravox portal users add NAME")


def find_token(session: Session, number: int) -> Token:
    if token := next((token for token in all_tokens(session) if token.id == number), None):
        return token
    raise InputError(f"There is no token {number}. See: teravox portal tokens list")


def user_names(session: Session) -> Sequence[str]:
    return session.scalars(select(User.name).order_by(User.name)).all()


def all_tokens(session: Session) -> Sequence[Token]:
    return session.scalars(select(Token).order_by(Token.id)).all()


def set_password(session: Session, name: str, password: str) -> User:
    """Add a user, or give one a new password and log their browsers out."""
    if not re.fullmatch(r"[\w.@+-]{1,80}", name):
        raise InputError(f"{name!r}: a user's name is up to 80 letters, digits and . @ + - _")
    if len(password) < MIN_PASSWORD_LENGTH:
        raise InputError(f"A password needs at least {MIN_PASSWORD_LENGTH} characters.")
    user = _user_named(session, name) or User(name=name.casefold())
    user.password_hash = _hash_password(password, secrets.token_hex(16))
    session.add(user)
    session.flush()
    session.execute(delete(Token).where(Token.user_id == user.id, Token.purpose == BROWSER_PURPOSE))
    return user


def check_password(session: Session, name: str, password: str) -> User | None:
    user = _user_named(session, name)
    if user is None:
        _hash_password(password, "")  # As slow as for a real user, so that names stay unknown.
        return None
    _, *cost, salt, _ = user.password_hash.split("$")
    offered = _hash_password(password, salt, tuple(map(int, cost)))
    return user if hmac.compare_digest(offered, user.password_hash) else None


def issue_token(session: Session, user: User, purpose: str, lifetime_s: int | None = None) -> str:
    """Make a token and return its secret, which cannot be read again."""
    now_s = int(time.time())
    session.execute(delete(Token).where(Token.expires_s < now_s))
    secret = f"tvx_{secrets.token_urlsafe(32)}"
    expires_s = None if lifetime_s is None else now_s + lifetime_s
    session.add(Token(user=user, digest=_digest(secret), purpose=purpose, expires_s=expires_s))
    return secret


def revoke_token(session: Session, secret: str) -> None:
    session.execute(delete(Token).where(Token.digest == _digest(secret)))


def token_owner(session: Session, secret: str) -> str | None:
    """Return the name of the token's user, or None if the token is unknown or expired."""
    valid = or_(Token.expires_s.is_(None), Token.expires_s > int(time.time()))
    owners = select(User.name).join(Token)
    return session.scalar(owners.where(Token.digest == _digest(secret), valid))
