"""The workers as the driver knows them: their check, their presence, their deaths and their health.

`pool` keeps a `worker` for each process. A process gets in by passing the `check`, which `admission` sends to it.
`pulse` finds those that are frozen or stuck, and `health` retires those that fail where others pass.

A *nanny* is the Dask process that starts a worker, and starts another when that one dies. All processes of one nanny
have the same *slot*. A worker that is *retired* gets no more tasks, since it was at fault too often.
"""
