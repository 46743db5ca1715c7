# Sourced by the scripts here: a scratch folder that goes when the script ends, and shared steps.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export MPLBACKEND=Agg
unset PYTHONPATH

step() { printf '\n== %s (at %d s)\n' "$1" "$SECONDS"; }

# Work on a copy, uncommitted changes included, so that nothing is written to the checkout.
copy_checkout() {
    mkdir "$1"
    git -C "$root" ls-files -z --cached --others --exclude-standard |
        tar -C "$root" --null --ignore-failed-read -T - -cf - | tar -C "$1" -xf -
}
