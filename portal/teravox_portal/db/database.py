"""Opening the catalogue on SQLite or PostgreSQL, and bringing its tables up to date."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import URL, Connection, Engine, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError, DBAPIError
from sqlalchemy.orm import Session

from teravox.errors import InputError

_MIGRATION_LOCK = 0x7E2A_70C5


def open_database(database: str | Path) -> Engine:
    """Connect to a SQLite file or a `postgresql://` URL, creating or migrating the tables."""
    url = _url_of(str(database))
    try:
        engine = create_engine(url, pool_pre_ping=url.get_backend_name() != "sqlite")
    except ImportError as error:
        raise InputError("PostgreSQL needs a driver: pip install 'teravox[postgres]'.") from error
    if url.get_backend_name() == "sqlite":
        event.listen(engine, "connect", _prepare_sqlite)
    try:
        with engine.connect() as connection:
            _migrate(connection)
    except DBAPIError as error:
        engine.dispose()
        raise InputError(f"{_redacted(url)}: cannot open the catalogue: {error.orig}") from error
    return engine


@contextmanager
def transaction(database: str, create: bool = False) -> Iterator[Session]:
    """Open the catalogue for one transaction. A mistyped path must not become an empty one."""
    if not create and "://" not in database and not Path(database).expanduser().exists():
        raise InputError(f"{database}: there is no catalogue here. Name it with --database.")
    engine = open_database(database)
    try:
        with Session(engine) as session, session.begin():
            yield session
    finally:
        engine.dispose()


def _url_of(database: str) -> URL:
    if "://" not in database:
        return URL.create("sqlite", database=str(Path(database).expanduser().absolute()))
    advice = "Give the catalogue as a SQLite file or as postgresql://user@host/name."
    try:
        url = make_url(database)
    except (ArgumentError, ValueError) as error:
        raise InputError(f"The database's address cannot be read. {advice}") from error
    if url.get_backend_name() in ("postgres", "postgresql"):
        return url.set(drivername="postgresql+psycopg")
    if url.get_backend_name() != "sqlite" or url.database in (None, "", ":memory:"):
        raise InputError(f"{url}: this kind of database is not supported. {advice}")
    return url


def _redacted(url: URL) -> str:
    """Return the URL without its password, which may also stand in the query."""
    return str(url.database if url.get_backend_name() == "sqlite" else url.set(query={}))


def _prepare_sqlite(connection: Any, _record: Any) -> None:
    for pragma in ("busy_timeout = 30000", "journal_mode = WAL", "foreign_keys = ON"):
        connection.execute(f"PRAGMA {pragma}")


def _migrate(connection: Connection) -> None:
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", "teravox_portal.db:migrations")
    scripts = ScriptDirectory.from_config(config)
    found = MigrationContext.configure(connection).get_current_revision()
    if found == scripts.get_current_head():
        return
    if found is not None and found not in {step.revision for step in scripts.walk_revisions()}:
        raise InputError(
            f"{_redacted(connection.engine.url)}: the catalogue is at revision {found}, which a "
            "newer Teravox or another program wrote. Upgrade Teravox, or name another "
            "database."
        )
    # One transaction under a lock: two first starts take turns, and a crash rolls back.
    if connection.dialect.name == "sqlite":
        connection.exec_driver_sql("BEGIN IMMEDIATE")
    else:
        connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_MIGRATION_LOCK})")
    command.upgrade(config, "head")
    connection.commit()
