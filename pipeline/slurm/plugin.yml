# For --plugin-config: Nipype submits a job for each scan, and bids-dcn waits for them.
plugin: SLURM
plugin_args:
  sbatch_args: --cpus-per-task=1 --mem=5G --time=00:30:00
  max_jobs: 200
