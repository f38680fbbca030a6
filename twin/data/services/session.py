"""One download: its question, and the replies from the cache or the service."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

from heatlab.twin.clock import DAY_S, iso
from heatlab.twin.data.context import Context
from heatlab.twin.data.document import Document
from heatlab.twin.data.reading import read
from heatlab.twin.data.series import Dataset
from heatlab.twin.data.services import cache
from heatlab.twin.data.services.client import Reply, Request, Tell, ask, failure
from heatlab.twin.data.source import Hints
from heatlab.twin.errors import HeatlabError, InputError
from heatlab.twin.redaction import scrubbed

T = TypeVar("T")


@dataclass(frozen=True)
class Question:
    """The dates, and the market or the place."""

    start_s: int
    end_s: int
    bidding_zone: str | None = None
    latitude: float | None = None
    longitude: float | None = None
    station: int | None = None


@dataclass(frozen=True)
class Session:
    context: Context
    tell: Tell = lambda _: None
    refresh: bool = False

    def parts(self, start_s: int, end_s: int, most_days: int) -> Iterator[tuple[int, int]]:
        """Cut a span into whole UTC days, as many at a time as a service should be asked for."""
        last_s = -(-end_s // DAY_S) * DAY_S
        starts_s = range(start_s // DAY_S * DAY_S, last_s, most_days * DAY_S)
        for number, first_s in enumerate(starts_s if start_s < end_s else [], 1):
            until_s = min(first_s + most_days * DAY_S, last_s)
            dates = f"{iso(first_s)[:10]} to {iso(until_s - 1)[:10]}"
            self.tell(f"part {number} of {len(starts_s)}: {dates}")
            yield first_s, until_s

    def get(
        self,
        request: Request,
        parse: Callable[[Document], T],
        *,
        final_s: float,
        is_empty: Callable[[Reply], bool] = lambda _: False,
        is_worth_keeping: Callable[[T], bool] = lambda _: True,
    ) -> T | None:
        """Return the parsed reply, or None if it has no data. Only one that parses is kept."""
        # A service's replies need no hints, and those meant for a file must not bend them.
        context = Context(Hints(), self.context.table, self.context.notes)
        if not self.refresh and (content := cache.recall(request, final_s)):
            try:
                found = parse(Document(content, context))
            except InputError:
                self.tell("a reply in the cache is damaged, and is fetched again")
            else:
                self.tell("taken from the cache")
                return found
        reply = ask(request, self.tell)
        if is_empty(reply):
            return None
        if reply.status != 200:
            raise failure(reply, request)
        content = reply.content
        try:
            found = parse(Document(content, context))
        except InputError as error:
            cause = scrubbed(str(error))
            raise HeatlabError(f"the reply of {request.service} cannot be used: {cause}") from None
        if not is_worth_keeping(found):
            return found
        if any(secret.encode() in content for secret in request.secret_params.values()):
            return found  # A reply that repeats the token stays off the disk.
        try:
            cache.keep(request, content)
        except OSError as error:
            self.context.note(f"the cache in {cache.folder()} cannot be written: {error.strerror}")
        return found


def as_published(document: Document, wanted: Sequence[str] = ("price_eur_mwh",)) -> Dataset:
    """Read a publisher's reply. Its zeros and its steady values are real, and no sensor's fault."""
    return read(document, wanted, faults=())
