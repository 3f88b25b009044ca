"""Load a stored risk filter, give one answer and end. The benchmark runs this file in a new process."""

import json
import sys

from scbf.filters import RiskFilter

if __name__ == "__main__":
    _path, _x, _u = json.loads(sys.argv[1])
    print(RiskFilter.load(_path)(_x, _u).action)
