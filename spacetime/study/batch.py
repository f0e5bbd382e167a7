"""The program on each line of a batch script. It does not start MPI itself.

python -m spacetime.study.batch CASE_FILE TIMEOUT [LAUNCHER ...]
"""

import sys
from pathlib import Path

from ddprec.runtime.command import BAD_INPUT

from .launcher import INTERRUPTED, interruptible
from .runner import is_due, run_case
from .store import read_case, save_record


def main(path: Path, timeout: float | None, launcher: list[str]) -> int:
    try:
        case, record = read_case(path)
        if is_due(record, timeout):
            with interruptible():
                record = run_case(case, launcher, timeout)
            save_record(path.parent.parent, case, record)
    except (ValueError, OSError) as error:
        print(f"error: {error}. Write the batch script again", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
    print(f"{case.name}: {record['status']}", file=sys.stderr)
    return 0


if __name__ == "__main__":
    raise SystemExit(main(Path(sys.argv[1]), float(sys.argv[2]) or None, sys.argv[3:]))
