"""The process that trains. It reads a job from standard input, and answers on standard output."""

import os
import pickle
import sys

from .training import Training


def main() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints stays out of the answers
    for message in Training(pickle.load(sys.stdin.buffer)).run():
        pickle.dump(message, answers)
        answers.flush()


if __name__ == "__main__":
    main()
