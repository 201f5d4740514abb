from tests.sql.conftest import db

__all__ = ["db"]
