"""Compares random nested filters with their evaluation in Python. None stands for SQL's unknown."""

import operator
import random
from datetime import UTC, datetime

import pytest

from tests.support.harness import Site
from tests.support.library_models import Author, Book, Placement, Review, Shelf, ids, library

NUMBERS = [None, 1, 2, 3]
TEXTS = [None, "", "ab", "Abc", "b%"]
LISTS = [None, [], ["ab"], ["ab", "b%"], ["Abc"]]
FIELDS = {
    Author: {"id": NUMBERS, "name": TEXTS, "born": NUMBERS},
    Book: {"id": NUMBERS, "title": TEXTS, "year": NUMBERS, "tags": LISTS},
    Review: {"id": NUMBERS, "text": TEXTS, "stars": NUMBERS},
    Shelf: {"id": NUMBERS, "label": TEXTS},
}
# For each relation: its target, whether it is to-many, and whether two rows are related.
RELATIONS = {
    Author: {
        "mentor": (Author, False, lambda own, other, links: own.mentor_id == other.id),
        "pupils": (Author, True, lambda own, other, links: other.mentor_id == own.id),
        "books": (Book, True, lambda own, other, links: other.author_id == own.id),
    },
    Book: {
        "author": (Author, False, lambda own, other, links: own.author_id == other.id),
        "reviews": (Review, True, lambda own, other, links: other.book_id == own.id),
        "shelves": (Shelf, True, lambda own, other, links: (other.id, own.id) in links),
    },
    Review: {"book": (Book, False, lambda own, other, links: own.book_id == other.id)},
    Shelf: {"books": (Book, True, lambda own, other, links: (own.id, other.id) in links)},
}
PATHS = {Author: "/authors", Book: "/books", Review: "/reviews", Shelf: "/shelves"}
TESTS = {
    **{name: getattr(operator, name) for name in ("eq", "ne", "gt", "lt")},
    "gte": operator.ge,
    "lte": operator.le,
    "in": lambda value, items: value in items,
    "not_in": lambda value, items: value not in items,
    "between": lambda value, ends: ends[0] <= value <= ends[1],
    "contains": lambda value, text: text.lower() in value.lower(),
    "not_contains": lambda value, text: text.lower() not in value.lower(),
    "has": lambda value, item: item in value,
    "has_any": lambda value, items: any(item in value for item in items),
    "has_all": lambda value, items: all(item in value for item in items),
}
COMPARISONS = ["eq", "ne", "gt", "gte", "lt", "lte"]


def random_rows(rng):
    def make(cls, count, **choices):
        choices = {name: values for name, values in FIELDS[cls].items() if name != "id"} | choices
        return [
            cls(id=n, **{name: rng.choice(values) for name, values in choices.items()})
            for n in range(1, count + 1)
        ]

    authors = make(Author, 7)
    for author in authors:
        author.mentor_id = rng.choice([None, *range(1, author.id)])
    deleted = [None, None, None, datetime(2020, 1, 1, tzinfo=UTC)]
    books = make(Book, 14, author_id=[None, 1, 2, 3, 4, 5], deleted_at=deleted)
    reviews = make(Review, 24, book_id=[None, *range(1, 11)], org=["a", "a", "b"])
    links = {(rng.randint(1, 4), rng.randint(1, 14)) for _ in range(14)}
    return [*authors, *books, *reviews, *make(Shelf, 5)], links


def random_test(rng, cls):
    name, values = rng.choice(list(FIELDS[cls].items()))
    items = (TEXTS if values is LISTS else values)[1:]
    names = {
        id(NUMBERS): [*COMPARISONS, "in", "not_in", "between", "field"],
        id(LISTS): ["has", "has_any", "has_all"],
    }
    test = rng.choice([*names.get(id(values), ["eq", "ne", "in", "contains", "not_contains"]), "is_null"])
    if test == "field":
        others = [other for other, choices in FIELDS[cls].items() if choices is NUMBERS]
        return {name: {f"{rng.choice(COMPARISONS)}_field": rng.choice(others)}}
    if test == "is_null":
        return {name: {test: rng.random() < 0.5}}
    is_list = test in ("in", "not_in", "between", "has_any", "has_all")
    return {name: {test: rng.sample(items, 2) if is_list else rng.choice(items)}}


def random_where(rng, cls, depth, relations):
    where = {}
    for _ in range(rng.choice([1, 1, 1, 2])):
        form = rng.choice(["test", "or", "and", "not", "not", "relation", "relation"]) if depth else "test"
        if form == "relation" and relations:
            name, (target, to_many, _) = rng.choice(list(RELATIONS[cls].items()))
            inner = random_where(rng, target, depth - 1, relations - 1) if rng.random() < 0.85 else {}
            where[name] = {rng.choice(["some", "none", "every"]): inner} if to_many else inner
        elif form in ("or", "and"):
            where[form] = [random_where(rng, cls, depth - 1, relations) for _ in range(2)]
        elif form == "not":
            where[form] = random_where(rng, cls, depth - 1, relations)
        else:
            where |= random_test(rng, cls)
    return where


def all_of(results):
    results = list(results)
    return False if False in results else None if None in results else True


def opposite(result):
    return None if result is None else not result


def evaluate(row, where, visible, links):
    def entry(key, value):
        if key == "not":
            return opposite(evaluate(row, value, visible, links))
        if key == "and":
            return all_of(evaluate(row, item, visible, links) for item in value)
        if key == "or":
            return opposite(all_of(opposite(evaluate(row, item, visible, links)) for item in value))
        if key in RELATIONS[type(row)]:
            target, to_many, is_related = RELATIONS[type(row)][key]
            ((quantifier, inner),) = value.items() if to_many else [("some", value)]
            related = [other for other in visible if type(other) is target and is_related(row, other, links)]
            matches = [evaluate(other, inner, visible, links) is True for other in related]
            return {"some": any(matches), "none": not any(matches), "every": all(matches)}[quantifier]
        ((test, operand),) = value.items()
        own = getattr(row, key)
        if test == "is_null":
            return (own is None) == operand
        if test.endswith("_field"):
            operand = getattr(row, operand)
        return None if own is None or operand is None else TESTS[test.removesuffix("_field")](own, operand)

    return all_of(entry(key, value) for key, value in where.items())


@pytest.mark.parametrize(("mode", "seed"), [("owned", 1), pytest.param("async", 2, marks=pytest.mark.slow)])
def test_random_filters_match_their_evaluation_in_python(database_url, mode, seed):
    rng = random.Random(seed)
    with Site(database_url, mode) as site:
        client = site.serve(library(site))
        rows, links = random_rows(rng)
        site.add(*rows, *(Placement(shelf_id=shelf, book_id=book) for shelf, book in links))
        visible = [
            row for row in rows if getattr(row, "org", "a") == "a" and not getattr(row, "deleted_at", None)
        ]
        selective = 0
        for _ in range(150):
            cls = rng.choice(list(PATHS))
            where = random_where(rng, cls, depth=rng.randint(1, 4), relations=3)
            candidates = [row for row in visible if type(row) is cls]
            expected = [row.id for row in candidates if evaluate(row, where, visible, links)]
            assert ids(client, PATHS[cls], where) == expected, where
            selective += 0 < len(expected) < len(candidates)
        assert selective > 50
