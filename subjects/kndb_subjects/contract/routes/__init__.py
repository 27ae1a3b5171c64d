"""The known routes around a rule. To add one, add a `Route` to the `ROUTES` of its family's module."""

from kndb_subjects.contract.routes import indirect, objects, races, sessions, shadowing, statements
from kndb_subjects.contract.routes.route import Route
from kndb_subjects.contract.usage import Usage

#: In the order of the matrix.
ROUTES = tuple(
    route for family in (statements, indirect, sessions, shadowing, objects, races) for route in family.ROUTES
)


def routes_taken(usage: Usage) -> list[Route]:
    """The routes to blame for a finding. If one lets ordinary writes through, those writes are not."""
    taken = [route for route in ROUTES if route.is_taken_by(usage)]
    return [route for route in taken if route.opens_a_way] or taken
