"""Ordinary work for pdbsqlite. Importing a family lists its workloads."""

from benchmarks.workloads import cleaning, correlated, numbers, scores, warehouse
from benchmarks.workloads.registry import WORKLOADS, Workload

__all__ = ["WORKLOADS", "Workload", "cleaning", "correlated", "numbers", "scores", "warehouse"]
