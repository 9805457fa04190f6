#!/bin/bash
# Let anyone, and any viewer in a browser, read one job's public/ in a Google Cloud bucket.
# Usage: infra/gcs-public.sh gs://bucket/job
set -euo pipefail

output=${1:?Give the output of the job, as in gs://bucket/job}
path=${output#gs://}
bucket=gs://${path%%/*}
public=${output%/}/public/

# allUsers cannot be bound under a condition on the name, so public/ becomes a managed folder,
# which needs uniform access.
gcloud storage buckets update "$bucket" --uniform-bucket-level-access \
    --no-public-access-prevention --cors-file="$(dirname "$0")/gcs-cors.json"
gcloud storage managed-folders describe "$public" >/dev/null 2>&1 ||
    gcloud storage managed-folders create "$public"
gcloud storage managed-folders add-iam-policy-binding "$public" \
    --member=allUsers --role=roles/storage.objectViewer
