"""Reads the model and evidence files of the UAI inference competitions."""

import math
import re
from collections.abc import Iterator
from itertools import islice

from pdbsqlite._files.network import MOST_ARGUMENTS, MOST_ENTRIES, Factor, Network
from pdbsqlite._files.text import TextFile
from pdbsqlite._files.words import Words

_NAMED_SCOPE = re.compile(r"\s*\d[\d\s]*?(\s*)#\s*(\S.*?)\s*")
_PYAGRUM_GAP = "   "

Scope = tuple[int, ...]


def read_uai(file: TextFile, evidence: TextFile | None = None) -> Network:
    """Variables and their states are numbered from 0."""
    words = Words(file, _split(file))
    # The two kinds differ only in that a BAYES table sums to 1 over its last variable.
    kind = words.expect("MARKOV", "BAYES")
    network = Network()
    total = 0
    for variable in range(words.integer("a count of variables", range(1, MOST_ENTRIES + 1))):
        size = words.integer("a count of states", range(1, MOST_ENTRIES + 1))
        network.states[variable] = range(size)
        if (total := total + size) > MOST_ENTRIES:
            raise words.error(f"the variables have more than {MOST_ENTRIES:,} states in all")
    count, last_header_line = words.integer("a count of factors"), words.line
    scopes = [_read_scope(words, network) for _ in range(count)]
    lines = list(islice(file.lines(), words.line))
    if kind == "BAYES":
        scopes = _bayes_order(file, scopes, lines[last_header_line:])
    else:
        scopes = _markov_order(file, scopes, lines[:last_header_line])
    for number, scope in enumerate(scopes):
        size = math.prod(len(network.states[variable]) for variable in scope)
        if (stated := words.integer("a count of entries")) != size:
            raise words.error(f"factor {number} has {size} combinations of states, but {stated} entries")
        log_weights = tuple(words.log_weight() for _ in range(size))
        if max(log_weights) == -math.inf:
            raise words.error(f"factor {number} is zero everywhere, so no world is possible")
        if scope:
            network.factors.append(Factor(scope, log_weights))
    words.expect_end()
    if evidence:
        _read_evidence(evidence, network)
    return network


def _split(file: TextFile) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(file.lines(), 1):
        for word in line.partition("#")[0].split():
            yield number, word


def _read_scope(words: Words, network: Network) -> Scope:
    arity = words.integer("a count of a factor's variables", range(MOST_ARGUMENTS + 1))
    scope = tuple(words.integer("a variable", range(len(network.states))) for _ in range(arity))
    if len(set(scope)) < arity:
        raise words.error("a factor names one variable twice")
    return scope


def _bayes_order(file: TextFile, scopes: list[Scope], lines: list[str]) -> list[Scope]:
    """In pyAgrum's tables the first parent changes fastest. It names the variable in a comment after each scope."""
    named = [match for match in map(_NAMED_SCOPE.fullmatch, lines) if match]
    if len(named) != len(scopes) or all(len(scope) < 3 for scope in scopes):
        return scopes
    if all(match[1] == _PYAGRUM_GAP for match in named):
        file.warn(
            "this has pyAgrum's layout, so it is read in pyAgrum's order, with the first parent changing fastest; "
            "if it follows the standard, remove the comments"
        )
        return [(*scope[-2::-1], *scope[-1:]) for scope in scopes]
    if all(len(match[2].split()) == 1 for match in named):
        file.warn(
            "this is read in the standard order, with the last parent changing fastest; "
            "if pyAgrum wrote it, that is wrong, so save the network as BIF instead"
        )
    return scopes


def _markov_order(file: TextFile, scopes: list[Scope], header: list[str]) -> list[Scope]:
    """In pyAgrum's tables the variable with the least number changes fastest, however the scope is listed."""
    if not any(re.search(r"#\s*nbr\s+Nodes", line) for line in header):
        return scopes
    reordered = [tuple(sorted(scope, reverse=True)) for scope in scopes]
    if reordered != scopes:
        file.warn(
            "this has pyAgrum's comments, so it is read in pyAgrum's order, with the least variable changing fastest; "
            "if it follows the standard, remove the comments"
        )
    return reordered


def _read_evidence(file: TextFile, network: Network) -> None:
    """A count and that many pairs. The older layout puts a count of cases first, which makes the length even."""
    length = sum(1 for _ in _split(file))
    if length == 0:
        return
    words = Words(file, _split(file))
    if length % 2 == 0 and words.integer("a count") != 1:
        raise words.error("expected one case of evidence: a count, then that many pairs of a variable and its state")
    for _ in range(words.integer("a count of observed variables")):
        variable = words.integer("a variable", range(len(network.states)))
        state = words.integer(f"a state of variable {variable}", range(len(network.states[variable])))
        if network.evidence.setdefault(variable, state) != state:
            raise words.error(f"variable {variable} is observed in two states")
    words.expect_end()
