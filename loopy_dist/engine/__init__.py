"""The engine runs a job on threads or on a Dask cluster, and knows no method.

A job is a function on the driver that runs *stages*, whose results the store remembers. Start
with job.py and stage.py, which define what a kind of job supplies, and model.py, which defines
message passing on blocks. launch.py then starts a job in the caller, driver.py runs its function,
runner.py gives each stage its `sweep` and `map`, and steps.py is what a worker does in a sweep.
docs/architecture.md follows one run through all of them.
"""
