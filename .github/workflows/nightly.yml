name: nightly

on:
  schedule:
    - cron: "17 1 * * *"
  workflow_dispatch:
    inputs:
      time:
        description: How long to fuzz
        default: 5h

permissions:
  contents: read

# Two campaigns at once would fork the state.
concurrency: nightly

jobs:
  campaign:
    runs-on: ubuntu-latest
    timeout-minutes: 350
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: pip install .

      # A cache entry cannot be overwritten, so each night saves a new one and restores the latest.
      - uses: actions/cache/restore@v4
        with:
          path: nightly
          key: nightly-${{ github.run_id }}-${{ github.run_attempt }}
          restore-keys: nightly-

      - name: Fuzz
        timeout-minutes: 335
        env:
          TIME: ${{ inputs.time || '5h' }}
        run: |
          rm -f nightly/summary.md # last night's
          baseline=()
          if [ -f nightly/results.json ]; then baseline=(--baseline nightly/results.json); fi
          exec kndb-fuzz run --time "$TIME" --jobs "$(nproc)" --out nightly --resume "${baseline[@]}"

      - name: Post the summary
        if: always()
        run: |
          if [ -f nightly/summary.md ]; then
            cat nightly/summary.md
          else
            echo "The run ended before it had a verdict. Its log says why."
          fi >> "$GITHUB_STEP_SUMMARY"

      - uses: actions/cache/save@v4
        if: always()
        with:
          path: nightly
          key: nightly-${{ github.run_id }}-${{ github.run_attempt }}
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: report
          path: nightly
