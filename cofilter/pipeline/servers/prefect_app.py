"""A Prefect server on loopback. Usage: prefect_app PORT [TEMPORARY_DATABASE]"""

import asyncio
import sys
from pathlib import Path

from cofilter.pipeline.servers.children import HOST
from cofilter.support.caches import create_database
from cofilter.support.services import uncollected


def serve(port: int, temporary_database: str = "") -> None:
    """A temporary database is the one that Prefect's settings name, and does not exist yet."""
    is_temporary = bool(temporary_database)
    with uncollected():
        import prefect
        import uvicorn
        from prefect.server.api.server import create_app

        if is_temporary:
            name = f"prefect-{prefect.__version__}"
            create_database(Path(temporary_database), name, lambda _: asyncio.run(_migrate()))
        # Nobody reads what the background services would record in a temporary database.
        app = create_app(ephemeral=is_temporary, webserver_only=is_temporary, final=True)
    uvicorn.run(app, host=HOST, port=port, log_level="error")


async def _migrate() -> None:
    from prefect.server.database import provide_database_interface

    database = provide_database_interface()
    await database.create_db()
    await (await database.engine()).dispose()


if __name__ == "__main__":
    serve(int(sys.argv[1]), *sys.argv[2:])
