"""A seeded, synthetic knowledge graph.

Each entity has a class, a name, an age, three links, and five attributes out of 200. Classes, link
targets, attributes and words are skewed towards a popular few. Every second entity is a member of
one hub, the graph's only key with very many values. No triple occurs twice.
"""

import itertools
import random
from collections.abc import Iterator
from pathlib import Path

Triple = tuple[str, str, str]

TYPE = "<http://www.w3.org/1999/02/22-rdf-syntax-ns#type>"
INTEGER = "<http://www.w3.org/2001/XMLSchema#integer>"
CLASSES = 50
ATTRIBUTES = 200
WORDS = 20_000
TRIPLES_PER_ENTITY = 11


def iri(path: str) -> str:
    return f"<http://example.org/{path}>"


def entity(number: int) -> str:
    return iri(f"entity/{number}")


def line(triple: Triple) -> str:
    return " ".join(triple) + " .\n"


class Generator:
    def __init__(self, triples: int, seed: int) -> None:
        self.random = random.Random(seed)
        self.entities = max(10, triples // TRIPLES_PER_ENTITY)
        self.words = [self.invent_word() for _ in range(WORDS)]

    def invent_word(self) -> str:
        pick = self.random.choice
        return "".join(pick("bdfgklmnprstvz") + pick("aeiou") for _ in range(pick((2, 3, 4))))

    def popular(self, choices: int) -> int:
        """A number below `choices`. Half of the draws fall in the lowest eighth."""
        return int(choices * self.random.random() ** 3)

    def several_popular(self, count: int, choices: int) -> list[int]:
        drawn: list[int] = []
        while len(drawn) < count:
            if (number := self.popular(choices)) not in drawn:
                drawn.append(number)
        return sorted(drawn)

    def attribute_value(self, attribute: int) -> str:
        """A third of the attributes link to an entity. The others hold one to four words."""
        if attribute % 3 == 0:
            return entity(self.random.randrange(self.entities))
        phrase = " ".join(self.words[self.popular(WORDS)] for _ in range(attribute % 4 + 1))
        return f'"{phrase}"'

    def describe(self, number: int) -> Iterator[Triple]:
        subject = entity(number)
        name = " ".join(self.random.choices(self.words, k=2))
        yield subject, TYPE, iri(f"class/{self.popular(CLASSES)}")
        yield subject, iri("name"), f'"{name}"@en'
        yield subject, iri("age"), f'"{self.random.randrange(1, 100)}"^^{INTEGER}'
        for other in self.several_popular(3, self.entities):
            yield subject, iri("knows"), entity(other)
        for attribute in self.several_popular(5, ATTRIBUTES):
            yield subject, iri(f"attribute/{attribute}"), self.attribute_value(attribute)
        if number % 2 == 0:
            yield iri("hub"), iri("member"), subject


def graph_file(folder: Path, triples: int, seed: int) -> Path:
    """The graph as N-Triples. It is written on first use and then kept."""
    path = folder / f"graph-{triples}-{seed}.nt"
    if not path.exists():
        descriptions = map(Generator(triples, seed).describe, itertools.count())
        endless = itertools.chain.from_iterable(descriptions)
        partial = path.with_suffix(".partial")
        with partial.open("w") as file:
            file.writelines(map(line, itertools.islice(endless, triples)))
        partial.rename(path)
    return path
