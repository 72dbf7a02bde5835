"""A former address."""

from ..journal._plans import Choice, Plan, read_batches, read_old_batches, read_plans, write_plan

__all__ = ["Choice", "Plan", "read_batches", "read_old_batches", "read_plans", "write_plan"]
