"""Runs atheris. Only a dumpydb.Error may come out of an attempt."""

import sys

import atheris

import dumpydb


def fuzz(trials, what, seeds, words, attempt):
    corpus = trials.folder / "corpus"
    corpus.mkdir()
    for number, seed in enumerate(seeds):
        (corpus / str(number)).write_bytes(seed)
    (trials.folder / "words").write_text("".join(f'"{word}"\n' for word in words))

    def try_one(data):
        with trials.trying(what, data):
            try:
                attempt(data)
                trials.tally["accepted"] += 1
            except dumpydb.InternalError:
                raise
            except dumpydb.Error:
                pass
        if trials.tally[what] == trials.count:
            trials.finish()

    options = {"seed": trials.chance.getrandbits(30) + 1, "max_len": 400, "timeout": 60}
    options |= {"dict": trials.folder / "words", "artifact_prefix": f"{trials.folder}/"}
    flags = [f"-{name}={value}" for name, value in {**options, "verbosity": 0}.items()]
    atheris.Setup([sys.argv[0], str(corpus), *flags], try_one)
    atheris.Fuzz()
