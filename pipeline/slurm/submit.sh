#!/usr/bin/env bash
# Submits an array task for each subject of a dataset, then a group job that waits for them all.
set -euo pipefail

usage="usage: submit.sh [--failed] BIDS_DIR OUTPUT_DIR [options of bids-dcn, for both levels]

  --failed   only the subjects whose last task did not succeed

  BIDS_DCN   the command (default: bids-dcn), such as: apptainer run --cleanenv -B /data bids-dcn.sif
  SBATCH     the submitter (default: sbatch), such as: sbatch --partition=short --mem=8G"

refuse() {
    echo "$1" >&2
    exit "$2"
}

only_failed=false
if [[ ${1:-} == --failed ]]; then
    only_failed=true
    shift
fi
(($# >= 2)) || refuse "$usage" 64
bids=$(realpath -m -- "$1") output=$(realpath -m -- "$2")
shift 2
if [[ $output/ == "$bids"/* && $output/ != "$bids"/derivatives/* ]]; then
    refuse "The output folder is part of the input dataset. Choose one outside it, or under derivatives/." 64
fi
folders=("$bids"/sub-*/)
[[ -d ${folders[0]} ]] || refuse "$bids is not a BIDS dataset: it has no sub-<label> folder." 16

state=$output/logs/slurm
mkdir -p "$state/done"
subjects=()
for folder in "${folders[@]}"; do
    folder=${folder%/}
    subject=${folder##*/}
    if ! $only_failed || [[ ! -e $state/done/$subject ]]; then
        subjects+=("$subject")
        rm -f "$state/done/$subject"
    fi
done
if ((${#subjects[@]} == 0)); then
    echo "Every subject has succeeded."
    exit 0
fi

read -ra submit <<<"${SBATCH:-sbatch}"
submit+=(--parsable)
script=$(dirname -- "$(realpath -- "$0")")/job.sbatch
log=${state//%/%%}
array_size=$(scontrol show config | awk '$1 == "MaxArraySize" { print $3 }')

dependency=afterany
for ((first = 0; first < ${#subjects[@]}; first += array_size)); do
    batch=("${subjects[@]:first:array_size}")
    list=$(mktemp "$state/subjects-XXXXXX")
    printf '%s\n' "${batch[@]}" >"$list"
    job=$("${submit[@]}" --array="0-$((${#batch[@]} - 1))" --output="$log/%A_%a.out" \
        "$script" "$list" "$bids" "$output" "$@")
    dependency+=:${job%%;*}
    echo "Job ${job%%;*}: ${#batch[@]} subjects."
done
# The group level names the scans that failed, so it runs whatever became of the tasks.
job=$("${submit[@]}" --dependency="$dependency" --output="$log/group_%j.out" "$script" group "$bids" "$output" "$@")
echo "Job ${job%%;*}: the group level. Logs are in $state."
