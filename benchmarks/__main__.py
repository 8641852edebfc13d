"""`python -m benchmarks` runs the published-cost benchmark."""

from benchmarks.published import main

raise SystemExit(main())
