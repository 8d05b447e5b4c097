"""Create the work pool that prefect.yaml deploys to, on the server in PREFECT_API_URL."""

from cofilter.pipeline.pool import create_pool

if __name__ == "__main__":
    print(create_pool("cofilter"))
