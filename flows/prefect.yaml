# From this folder: python create_pool.py, and then prefect deploy --all
# The pool's workers need cofilter installed, this folder at the same path, and
# COFILTER_WORKSPACE set to storage that lasts.
name: cofilter

definitions:
  shared: &shared
    work_pool:
      name: cofilter
    concurrency_limit:
      limit: 1
      collision_strategy: CANCEL_NEW

deployments:
  - <<: *shared
    name: nightly
    entrypoint: nightly_comparison.py:nightly_comparison
    schedules:
      - cron: "0 2 * * *"
  - <<: *shared
    name: weekly
    entrypoint: delay_sweep.py:delay_sweep
    schedules:
      - cron: "0 3 * * 0"
  - <<: *shared
    name: on-demand
    entrypoint: paper_reproduction.py:paper_reproduction
