from tests.registration.conftest import allen

__all__ = ["allen"]
