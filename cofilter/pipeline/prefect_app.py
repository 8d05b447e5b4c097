"""A Prefect server on loopback. Usage: prefect_app PORT temporary|lasting"""

import gc
import sys

from cofilter.pipeline.children import HOST


def serve(port: int, temporary: bool) -> None:
    gc.disable()  # Importing makes many objects and no garbage.
    import uvicorn
    from prefect.server.api.server import create_app

    app = create_app(ephemeral=temporary, final=True)
    gc.freeze()
    gc.enable()
    uvicorn.run(app, host=HOST, port=port, log_level="error")


if __name__ == "__main__":
    serve(int(sys.argv[1]), sys.argv[2] == "temporary")
