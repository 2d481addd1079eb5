"""The one map: what is left to do, who does it, and what follows when a task fails or lags.

`map` has the loop. `items` knows how far each item has come, and `backlog` cuts those that wait into tasks.
`dispatch` chooses a worker for each task, and `assignments` holds the tasks that are with workers.
`second_opinions` judges the `cases` of items that have failed, and `stragglers` finds the tasks that lag.

Throughout, a *part* is a range of the items' indices, and a call *passes* if it returns a result that is accepted.
A *control* is a solve that has passed before, and that a worker repeats to show that it is healthy.
"""
