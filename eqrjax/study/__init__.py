"""Simulation studies as one vmapped, sharded and resumable job."""

from eqrjax.study._replicate import Estimate, OnHost, replicate, run
from eqrjax.study._summary import summarise

__all__ = ["Estimate", "OnHost", "replicate", "run", "summarise"]
