#!/usr/bin/env bash
# Installs a wheel, a source distribution or a URL into a fresh environment outside the checkout,
# and runs the main job there. A wheel gets no compiler, and only wheels of its dependencies.
set -euo pipefail
python=$1 package=$2 job=$(cd "$(dirname "$0")" && pwd)/main_job.py
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
cd "$folder"
"$python" -m venv venv
if [[ $package == *.whl ]]; then
    env PATH="$folder/venv/bin" python -m pip install --quiet --only-binary :all: "$package"
else
    venv/bin/python -m pip install --quiet "$package"
fi
env -u PYTHONPATH PATH="$folder/venv/bin" python -I "$job"
