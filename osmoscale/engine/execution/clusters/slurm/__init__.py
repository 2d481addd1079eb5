"""Workers as SLURM jobs: the settings, the job script, the calls to SLURM, and the pool that keeps their number up."""
