"""Scripts for a SLURM cluster, and their check against a single node."""
