"""A cluster column as the engine sees it: its variables, and the space of their groupings."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from pdbsqlite._analysis.evidence import required_core
from pdbsqlite._analysis.summands import Summand
from pdbsqlite._catalog.model import Factor
from pdbsqlite._control import Control
from pdbsqlite._errors import Declined
from pdbsqlite._graph.hardening import Hardener
from pdbsqlite._graph.ragged import Flags, Ints, Ragged, flags_of, indices, ints, where
from pdbsqlite._graph.space import Remainder, Space, SpaceChain
from pdbsqlite._grounding.spaces import SpaceField, Tabulated, Unfolded
from pdbsqlite._grounding.weights import NumberKeys
from pdbsqlite._kinds.clusters import chain
from pdbsqlite._kinds.clusters.block_tables import BlockTables
from pdbsqlite._kinds.clusters.blocked_field import BlockedField
from pdbsqlite._kinds.clusters.blocks import blocks_of
from pdbsqlite._kinds.clusters.clustering import FIXED, ClusterFactors, Clustering, ListedPairs
from pdbsqlite._kinds.clusters.digests import digests_of
from pdbsqlite._kinds.clusters.factors import ClusterGrounder
from pdbsqlite._kinds.clusters.listing import best_listings, listings_of
from pdbsqlite._kinds.clusters.magnitudes import (
    BoundedTerms,
    cluster_limit,
    hardened,
    joined,
    meets_huge,
    with_askers,
    with_pairs_summed,
)
from pdbsqlite._kinds.clusters.pulls import pulls_of
from pdbsqlite._kinds.clusters.regrouping import Regrouping
from pdbsqlite._kinds.clusters.rules import Rule, rule_of
from pdbsqlite._kinds.clusters.tables import best_grouping, tables_of
from pdbsqlite._kinds.clusters.worlds import (
    all_groupings,
    count_groupings,
    lone_rows,
    searched_grouping,
    starting_groupings,
)
from pdbsqlite._lineage.terms import Context
from pdbsqlite._native.base import Watch
from pdbsqlite._variables.field import Field
from pdbsqlite._variables.observed import Observed
from pdbsqlite._variables.plate import Changes

_MOST_ALL_PAIRED = 64  # rows, any two of which are candidates; chosen


@dataclass(frozen=True, eq=False)
class ClusterSpace(Space):
    clustering: Clustering
    stored: Ints
    world_name = "grouping"

    def __len__(self) -> int:
        return self.clustering.rows

    @property
    def on_caller(self) -> bool:
        return self.clustering.factors.on_caller

    @property
    def can_forbid(self) -> bool:
        return self.clustering.can_forbid

    def count_worlds(self) -> float:
        return count_groupings(self.clustering)

    def worlds(self, watch: Watch) -> Iterator[tuple[Ints, float]]:
        for world in all_groupings(self.clustering):
            yield world, chain.ClusterChain(self.clustering, world, 0, 0, watch).log_weight()

    def starts(self, control: Control) -> list[Ints]:
        return starting_groupings(self.clustering, self.stored, 0, control)

    def likeliest(self, watch: Watch) -> tuple[Ints, Flags] | None:
        listings = best_listings(self.clustering, watch)
        return None if listings is None else best_grouping(listings, self.clustering, watch)

    def combined(self, best: Ints, is_best: Flags, other: Ints) -> Ints:
        cluster = np.where(is_best, best, other + len(best))
        return self.clustering.world_of(cluster[self.clustering.members.heads])

    def searched(self, seed: int, watch: Watch) -> Ints:
        return searched_grouping(self.clustering, seed, watch)

    def chain(self, world: Ints, sampler: str, seed: int, watch: Watch, scale: float) -> SpaceChain:
        walker = chain.ClusterChain(self.clustering, world, chain.SPLIT_MERGE * (sampler == "block"), seed, watch)
        walker.native.temper(scale, -math.inf)
        return walker

    def states(self, world: Ints) -> Ints:
        return self.clustering.states(world)

    def fixed(self, suspects: Flags, asks: int, watch: Watch) -> Flags:
        return lone_rows(self.clustering, suspects, asks, watch)

    def preference(self, world: Ints) -> float:
        """More clusters are preferred."""
        return len(np.unique(world))

    def among(self, variables: Ints) -> Space:
        return ClusterSpace(self.clustering.among(variables), indices(0))

    def digests(self, components: Ragged, control: Control) -> list[int]:
        return digests_of(self.clustering, components, control)

    def safe_from_rounding(self, world: Ints, hardener: Hardener, control: Control) -> tuple[Space, list[Ints]] | None:
        if not meets_huge(self.clustering, world, control):
            return None
        starts = replace(self, clustering=hardened(self.clustering, hardener)).starts(control)
        return replace(self, clustering=joined(self.clustering, hardener)), starts


def _rule_in(summand: Summand) -> Rule | None:
    assert summand.core is not None and summand.uncertainty is not None
    if summand.denial is not None and summand.denial[0].not_null is None:
        return rule_of(summand.denial[0].core, summand.denial[1].uncertainty)
    return rule_of(summand.core, summand.uncertainty)


@dataclass(frozen=True, eq=False)
class ClusterField(SpaceField[ClusterFactors]):
    """Its domain is the rowids."""

    observed: tuple[ClusterFactors, ...] = ()
    space_name = "clusters"

    def given(self, observed: Observed) -> Self:
        one, other, is_same = observed.positions, observed.partners, observed.flags()
        for bad in where((one == other) & ~is_same):
            raise observed.refusal(bad, "a row is always with itself")
        count = int((~is_same).sum())
        apart = ListedPairs(one[~is_same], other[~is_same], np.full(count, FIXED, np.int32), np.full(count, -np.inf))
        return replace(self, observed=(ClusterFactors([apart], [(one[is_same], other[is_same])]),))

    def candidates(self, factors: list[ClusterFactors]) -> tuple[Ints, Ints]:
        if len(self.rows) <= _MOST_ALL_PAIRED:
            one, other = np.triu_indices(len(self.rows), 1)
            return ints(one), ints(other)
        listed = [
            np.stack([own.first, own.second])[:, own.multiplier > -np.inf] for found in factors for own in found.listed
        ]
        one, other = np.unique(np.sort(np.hstack([np.empty((2, 0), np.int32), *listed]), 0), axis=1)
        return ints(one), ints(other)

    @property
    def weight_limit(self) -> float:
        return cluster_limit(len(self.rows))

    def ground_summand(
        self, context: Context, factor: Factor, summand: Summand, number_keys: NumberKeys | None
    ) -> ClusterFactors:
        if summand.core is None or summand.uncertainty is None:
            raise Declined(summand.reason)
        grounder = ClusterGrounder(context, factor, self, summand.uncertainty, number_keys)
        if factor.kind in ("constraint", "evidence") and (rule := _rule_in(summand)) is not None:
            return grounder.ground_rule(rule)
        required = required_core(summand.core) if factor.kind == "evidence" else None
        found = grounder.ground(summand.core) if required is None else grounder.ground_required(required)
        return with_askers(found, partial(BoundedTerms, str(factor), limit=self.weight_limit))

    def space(self, factors: list[ClusterFactors]) -> ClusterSpace:
        together = ClusterFactors()
        for found in (*factors, *self.observed):
            together.extend(found)
        return ClusterSpace(Clustering(len(self.rows), with_pairs_summed(together)), self.stored)

    def tabulated(self, space: Space, first_spare: int, most_left_out: float, control: Control) -> Tabulated | None:
        assert isinstance(space, ClusterSpace)
        clustering, watch = space.clustering, control.watch()
        listings = listings_of(clustering, most_left_out, watch)
        found = None if listings is None else tables_of(listings, clustering, self.first_variable, first_spare, watch)
        if found is None or found.left_out > most_left_out:
            return None
        is_missing, remainder = flags_of(found.missing.data, len(clustering.members))[clustering.node], None
        if found.can_leave and not space.on_caller:
            component = np.full(len(clustering.members), len(found.missing))
            component[found.missing.data] = found.missing.owners
            remainder = Remainder(
                space=space,
                variables=indices(len(space)) + np.int32(self.first_variable),
                values=found.domains.take(clustering.node),
                components=Ragged.grouping(component[clustering.node], len(found.missing) + 1),
            ).around(is_missing)
        return Tabulated(
            field=self._narrowed(clustering, found.domains),
            sizes=found.sizes,
            tables=found.tables,
            is_missing=is_missing,
            remainder=remainder,
            left_out=found.left_out,
        )

    def unfolded(
        self,
        context: Context,
        space: Space,
        world: Ints,
        others: list[tuple[Factor, Summand]] | None,
        most_left_out: float,
    ) -> Unfolded:
        assert isinstance(space, ClusterSpace)
        clustering, control = space.clustering, context.reader.control
        name = f"{self.rows.relation.name}.{self.column.name}"
        blocks = blocks_of(
            clustering,
            lambda: None if others is None else pulls_of(context, self, others),
            most_left_out,
            name,
            control,
        )
        found = BlockTables(blocks, self.first_variable, name, control)
        return Unfolded(
            field=BlockedField(**vars(self._narrowed(clustering, found.domains)), blocks=blocks),
            meanings=found.domains.take(clustering.node),
            world=found.world_near(world),
            tables=found.tables,
            called=found.called,
            moves=Regrouping.of(blocks, self.first_variable),
            left_out=blocks.left_out,
        )

    def _narrowed(self, clustering: Clustering, first_rows: Ragged) -> Field:
        """An ordinary column, in which each node's cluster can have only these first rows."""
        code = self.domains[self.domain[0]] if len(self.rows) else indices(0)  # of each row's id
        field = Field(
            rows=self.rows,
            first_variable=self.first_variable,
            column=self.column,
            values=self.values,
            domains=Ragged.stack([first_rows.holding(code[first_rows.data]), self.domains.take(self.domain[-1:])]),
            domain=ints(np.append(clustering.node, len(first_rows))),
            stored=np.empty(len(self.rows), np.int32),
        )
        field.stored[:] = field.choices_of(np.where(self.stored < 0, -1, code[self.stored]))
        return field

    def some_world(self, rng: np.random.Generator) -> Ints:
        together = rng.integers(1, 4)
        return ints(indices(len(self.rows)) // together * together)

    def proposed(
        self, values: dict[int, Any], current: Callable[[int], int], position_of: Callable[[Any], int]
    ) -> Changes:
        """A value is the key of a row to join, or None to be alone."""
        return {self.variable_at(own): -1 if key is None else position_of(key) for own, key in values.items()}
