"""Running tasks on workers. Start reading at `session`, which ties the rest together.

A session takes a campaign folder (`claim`, `lease`), gets a Dask client (`clusters`), and checks and watches the
workers behind it (`workers`). All parallel work then goes through one kind of map (`maps`), and is told to the user
by `progress` and `journal`. `task` and `time_limit` run on the workers.
"""
