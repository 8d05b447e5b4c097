"""A Prefect server on loopback. Usage: prefect_app PORT temporary|lasting"""

import asyncio
import sys

from cofilter.processes.children import HOST
from cofilter.processes.imports import uncollected


def serve(port: int, temporary: bool) -> None:
    with uncollected():
        import uvicorn
        from prefect.server.api.server import create_app

        if temporary:
            asyncio.run(_create_tables())
        # Nobody reads what the background services would record in a temporary database.
        app = create_app(ephemeral=temporary, webserver_only=temporary, final=True)
    uvicorn.run(app, host=HOST, port=port, log_level="error")


async def _create_tables() -> None:
    """An empty database can do without the history of migrations, which takes seconds."""
    from prefect.server.database import provide_database_interface

    database = provide_database_interface()
    for table in database.Base.metadata.tables.values():  # Some are declared twice.
        table.indexes = set({index.name: index for index in table.indexes}.values())
    engine = await database.engine()
    async with engine.begin() as connection:
        await connection.run_sync(database.Base.metadata.create_all)
    await engine.dispose()


if __name__ == "__main__":
    serve(int(sys.argv[1]), sys.argv[2] == "temporary")
