"""What a child and its parent say to each other. The child always speaks first."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from tierfed import limits
from tierfed.plan import Plan
from tierfed.runs import Traffic
from tierfed.spec import Spec
from tierfed.tasks import Precision

RUN_ID_PATTERN = r"^[0-9a-f]{12}$"

RunId = Annotated[str, Field(pattern=RUN_ID_PATTERN)]
NodeName = Annotated[str, Field(pattern=limits.NODE_NAME_PATTERN)]
NodeNames = Annotated[list[NodeName], Field(max_length=limits.MAX_CHILDREN)]
Token = Annotated[str, Field(max_length=64)]
Text = Annotated[str, Field(max_length=limits.MAX_TEXT_LENGTH)]
Count = Annotated[int, Field(ge=0, lt=2**63)]
Shape = Annotated[tuple[Annotated[int, Field(ge=0, lt=2**31)], ...], Field(max_length=8)]
Seed = Annotated[bytes, Field(min_length=32, max_length=32)]


class _Schema(BaseModel):
    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")


class SignedKey(_Schema):
    """A mask key, vouched for by its owner's identity so that a parent cannot swap it."""

    key: Seed
    certificate: bytes = Field(b"", max_length=4096)
    signature: bytes = Field(b"", max_length=256)


class EdgeStatus(_Schema):
    clients: NodeNames = []
    disconnected: NodeNames = []
    waiting_for: NodeNames = []


class Report(_Schema):
    """What a reply says in the clear. None of it is derived from data."""

    notes: list[Text] = Field([], max_length=limits.MAX_NOTES)
    # The rest comes from edges only.
    members: NodeNames | None = None
    absent: NodeNames = []
    traffic: Traffic | None = None
    seconds: float = Field(0, ge=0, allow_inf_nan=False)


class Join(_Schema):
    type: Literal["join"] = "join"
    # The state directory, how often it was opened, the process, and that process's joins so far:
    # together they tell a restart from a second process and from a delayed message.
    instance: Token
    boot: Count
    process: Token
    attempt: Count
    mask_key: SignedKey


class Poll(_Schema):
    """Asks for a task, waiting up to `hold` seconds; with `working`, it is a heartbeat."""

    type: Literal["poll"] = "poll"
    session: Token
    hold: float = Field(0, ge=0, le=10)
    working: Count | None = None
    # Sent only when it has changed. Its number rises, so that a late copy is not taken for news.
    status: EdgeStatus | None = None
    status_number: Count = 0


class Result(_Schema):
    """Comes with one array, "values": the reply flattened, and masked if the run is."""

    type: Literal["result"] = "result"
    session: Token
    exchange: Count
    run: RunId
    round: Count
    iteration: Count
    layout: tuple[tuple[Token, Shape], ...] = Field(max_length=limits.MAX_ARRAYS)
    shares: bytes = Field(b"", max_length=4096)
    report: Report | None = None


class Refusal(_Schema):
    type: Literal["refusal"] = "refusal"
    session: Token
    exchange: Count
    error: Token
    message: Text


class Unsealed(_Schema):
    type: Literal["unsealed"] = "unsealed"
    session: Token
    exchange: Count
    seeds: dict[Token, Seed] = Field(max_length=128)


class Brief(_Schema):
    """A run as a child needs to know it. It is sent again only when it changes."""

    run: RunId
    spec: Spec
    plan: Plan | None = None
    # Other runs that may yet be resumed; a child forgets the rest.
    keep: list[RunId] = []


class Grouping(_Schema):
    members: NodeNames
    seed: Token
    neighbours: dict[NodeName, SignedKey]


class Welcome(_Schema):
    type: Literal["welcome"] = "welcome"
    session: Token


class Rejoin(_Schema):
    """The parent does not know the session, as after its restart."""

    type: Literal["rejoin"] = "rejoin"


class Rejected(_Schema):
    """Another process has joined under this identity."""

    type: Literal["rejected"] = "rejected"


class Idle(_Schema):
    type: Literal["idle"] = "idle"
    # Work for any other run is no longer wanted.
    run: RunId | None = None


class Assignment(_Schema):
    """A task, with its arrays. Asking again for the same `work` means: mask that answer afresh."""

    type: Literal["assignment"] = "assignment"
    exchange: Count
    work: Count
    kind: Token
    values: dict[str, Any]
    precision: Precision
    last: bool
    round: Count
    iteration: Count
    group_size: int = Field(ge=1, le=limits.MAX_CHILDREN)
    brief: Brief | None = None
    grouping: Grouping | None = None


class Unseal(_Schema):
    """The whole group has replied to exchange `of`, so its self-masks may come off."""

    type: Literal["unseal"] = "unseal"
    exchange: Count
    of: Count
    silent: NodeNames = []


Upward = Join | Poll | Result | Refusal | Unsealed
Downward = Welcome | Rejoin | Rejected | Idle | Assignment | Unseal
