"""Reads Bayesian networks in the Bayesian Interchange Format."""

import graphlib
import itertools
import math
import re
from collections.abc import Iterator

from pdbsqlite._files.network import MOST_ARGUMENTS, MOST_ENTRIES, Factor, Name, Network
from pdbsqlite._files.text import TextFile, excerpt
from pdbsqlite._files.words import Words

_PUNCTUATION = frozenset('{}()[];|"')
# A state may hold a slash, as in Asy/Patch.
_WORD = re.compile(r'//.*|/\*|"[^"\n]*"|[{}()\[\];|",]|(?:[^\s,{}()\[\];|"/]|/(?![/*]))+')
_PROPERTY = re.compile(r'(?:"[^"]*"|[^;"])*+(?=;)')
_OBSERVATION = re.compile(r'("[^"]*"|[^\s=,]+)\s*[\s=,]\s*(\S.*)')
_EQUATION = re.compile(r"([^=]+?)\s*=\s*(\S.*)")
# Published tables are rounded to as few as two decimals.
_ROUNDING = 0.02

Rows = dict[tuple[Name, ...], list[float]]


def read_bif(file: TextFile, evidence: TextFile | None = None) -> Network:
    """Each variable gives one factor, over its parents and then itself."""
    words = Words(file, _split(file))
    network = Network()
    declared_on: dict[Name, int] = {}
    parents: dict[Name, tuple[Name, ...]] = {}
    table_on: dict[Name, int] = {}
    while words.upcoming is not None:
        block, line = words.expect("network", "variable", "probability"), words.line
        if block == "network":
            _skip_network(words)
        elif block == "variable":
            declared_on[_read_variable(words, network)] = line
        else:
            factor = _read_probability(words, network)
            child = factor.scope[-1]
            if child in parents:
                raise words.error(f"{child!r} already has probabilities, on line {table_on[child]}", line)
            parents[child], table_on[child] = factor.scope[:-1], line
            network.factors.append(factor)
    if not declared_on:
        raise words.error("the file declares no variable")
    for name, line in declared_on.items():
        if name not in parents:
            raise words.error(f"{name!r} has no probabilities", line)
    try:
        graphlib.TopologicalSorter(parents).prepare()
    except graphlib.CycleError as error:
        cycle = error.args[1]
        raise words.error(f"the network has a cycle: {' -> '.join(cycle)}", table_on[cycle[0]]) from None
    if evidence:
        _read_evidence(evidence, network)
    return network


def _split(file: TextFile) -> Iterator[tuple[int, str]]:
    comment_line, before = None, ("", "")
    for number, line in enumerate(file.lines(), 1):
        position = 0
        while True:
            if comment_line:
                if (end := line.find("*/", position)) < 0:
                    break
                comment_line, position = None, end + 2
            if not (match := _WORD.search(line, position)):
                break
            position = match.end()
            if match[0] == "/*":
                comment_line = number
            elif not match[0].startswith("//"):
                yield number, match[0]
                # A property is free text up to its semicolon; a URL in it is not a comment.
                begins_entry = before[1] in ("{", ";") and before[0] != "]"
                if match[0] == "property" and begins_entry and (rest := _PROPERTY.match(line, position)):
                    position = rest.end()
                before = (before[1], match[0])
    if comment_line:
        raise file.error("this comment never ends", comment_line)


def _name(words: Words, wanted: str) -> str:
    word = words.take(wanted)
    if word in ("(", ")", "[", "]"):
        raise words.error(f"expected {wanted}, found {word!r}; a name with brackets needs double quotes")
    if word in _PUNCTUATION or word == ",":
        raise words.unexpected(wanted, word)
    return word.strip('"')


def _phrases(words: Words, wanted: str, *closings: str) -> list[list[str]]:
    """The words between commas, up to a closing mark, which is not taken."""
    phrases: list[list[str]] = [[]]
    while words.upcoming not in closings:
        if words.accept(","):
            phrases.append([])
        else:
            phrases[-1].append(_name(words, f"{wanted} or {closings[-1]!r}"))
    return list(filter(None, phrases))


def _counted_names(words: Words, wanted: str, closing: str, count: int) -> tuple[Name, ...]:
    """Commas are optional, so only the count tells whether a space parts two names or is within one."""
    phrases = _phrases(words, wanted, closing)
    words.expect(closing)
    return tuple(map(" ".join, phrases) if len(phrases) == count else itertools.chain(*phrases))


def _variables(words: Words, network: Network, *closings: str) -> list[str]:
    names = []
    for phrase in _phrases(words, "a variable", *closings):
        is_list = " ".join(phrase) not in network.states and phrase[0] in network.states
        names += phrase if is_list else [" ".join(phrase)]
    return names


def _entries(words: Words, *kinds: str) -> Iterator[str]:
    """The first word of each entry between braces. Properties mean nothing to the model."""
    words.expect("{")
    while (kind := words.expect(*kinds, "property", "}")) != "}":
        if kind == "property":
            while words.take("';'") != ";":
                pass
        else:
            yield kind
    words.accept(";")


def _skip_network(words: Words) -> None:
    _phrases(words, "a name", "{")
    list(_entries(words))


def _read_variable(words: Words, network: Network) -> str:
    name = " ".join([_name(words, "a variable's name"), *itertools.chain(*_phrases(words, "a name", "{"))])
    for _ in _entries(words, "type"):
        if name in network.states:
            raise words.error(f"{name!r} is declared twice")
        words.expect("discrete")
        words.expect("[")
        size = words.integer("a count of states", range(1, MOST_ENTRIES + 1))
        words.expect("]")
        words.expect("{")
        states = _counted_names(words, "a state", "}", size)
        words.expect(";")
        if len(states) != size or len(set(states)) != size:
            raise words.error(f"{name!r} should list {size} different states")
        network.states[name] = states
    if name not in network.states:
        raise words.error(f"{name!r} has no type")
    return name


def _read_probability(words: Words, network: Network) -> Factor:
    words.expect("(")
    named = _variables(words, network, "|", ")")
    if not named:
        raise words.unexpected("a variable", words.take("a variable"))
    words.accept("|")
    child, *parents = *named, *_variables(words, network, ")")
    words.expect(")")
    scope, line = (*parents, child), words.line
    for name in scope:
        if name not in network.states:
            raise words.error(f"{name!r} is not a declared variable")
    if len(set(scope)) < len(scope):
        raise words.error(f"the probabilities of {child!r} name one variable twice")
    if len(scope) > MOST_ARGUMENTS or math.prod(len(network.states[name]) for name in scope) > MOST_ENTRIES:
        raise words.error(f"the table of {child!r} is over {MOST_ENTRIES:,} entries or {MOST_ARGUMENTS} variables")
    cases = list(itertools.product(*(network.states[parent] for parent in parents)))
    rows, default = _read_rows(words, cases, len(network.states[child]))
    for case in cases:
        if case not in rows and default is None:
            raise words.error(f"{child!r} has no probabilities for {_spell(case)}", line)
    return Factor(scope, tuple(weight for case in cases for weight in rows.get(case, default or ())))


def _read_rows(words: Words, cases: list[tuple[Name, ...]], size: int) -> tuple[Rows, list[float] | None]:
    """The child's log probabilities for each case of its parents' states, and for the cases left out."""
    rows: Rows = {}
    default = None
    known = set(cases)
    for kind in _entries(words, "(", "table", "default"):
        if kind == "default":
            default = _distribution(words, _read_numbers(words, size))
            continue
        listed = cases if kind == "table" else [_counted_names(words, "a parent's state", ")", len(cases[0]))]
        if listed[0] not in known:
            raise words.error(f"{_spell(listed[0])} is not one state for each parent, in their order")
        numbers = _read_numbers(words, size * len(listed))
        for position, case in enumerate(listed):
            if case in rows:
                raise words.error(f"a second row for {_spell(case)}")
            # In a whole table the child's state changes slowest.
            rows[case] = _distribution(words, numbers[position :: len(listed)])
    return rows, default


def _read_numbers(words: Words, count: int) -> list[float]:
    numbers = []
    while not words.accept(";"):
        if not words.accept(","):
            numbers.append(words.log_weight())
    if len(numbers) != count:
        raise words.error(f"expected {count} probabilities, found {len(numbers)}")
    return numbers


def _distribution(words: Words, log_weights: list[float]) -> list[float]:
    total = sum(math.exp(min(weight, 700)) for weight in log_weights)
    if abs(total - 1) > _ROUNDING:
        raise words.error(f"the probabilities add up to {total:.6g}, not 1")
    return log_weights


def _spell(case: tuple[Name, ...]) -> str:
    return f"({', '.join(map(str, case))})"


def _read_evidence(file: TextFile, network: Network) -> None:
    """Lines of `variable = state`."""
    for number, line in enumerate(map(str.strip, file.lines()), 1):
        if not line or line.startswith(("#", "//")):
            continue
        match = _EQUATION.fullmatch(line)
        if not (match and match[1] in network.states):  # the sign may be left out, and a state may hold one
            match = _OBSERVATION.fullmatch(line)
        if not match:
            raise file.error(f"expected variable = state, found {excerpt(line)}", number)
        name, state = (part.strip('"') for part in match.groups())
        if name not in network.states:
            raise file.error(f"the network has no variable {excerpt(name)}", number)
        if state not in network.states[name]:
            raise file.error(f"{excerpt(state)} is not a state of {name!r}: {network.states[name]}", number)
        if network.evidence.setdefault(name, state) != state:
            raise file.error(f"{name!r} is observed in two states", number)
