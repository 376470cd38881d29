import sys
import time
from collections import Counter

from .families import FAMILIES

if __name__ == "__main__":
    outcomes, is_named = Counter(), sys.argv[1] in FAMILIES
    kind = FAMILIES[sys.argv[1] if is_named else "pencils"]
    numbers = list(map(int, sys.argv[1 + is_named :]))
    for seed in range(*numbers) if len(numbers) == 2 else numbers:
        began = time.perf_counter()
        report = kind(seed).run()
        outcomes[report.outcome] += 1
        if (taken := time.perf_counter() - began) > 5 or report.outcome != "right":
            print(seed, report.door, report.outcome.upper(), f"{taken:.1f} s", report.description, flush=True)
    print(dict(outcomes))
