"""A model folder: an ONNX graph, safetensors weights, and the JSON card that vouches for both."""

import hashlib
import json
from pathlib import Path
from typing import Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    FiniteFloat,
    JsonValue,
    ValidationError,
    model_validator,
)

from modem_bridge.durable import write_atomically
from modem_bridge.errors import InputError
from modem_bridge.text import read_bytes, read_text
from offline_models.inputs import (
    LAYOUTS,
    ON_DEMAND_LAYOUTS,
    PUBLISHED_LAYOUTS,
    InputKind,
    Layout,
    PublishedState,
)
from offline_models.live.state import FRAME_HISTORY
from offline_models.playback.features import FEATURES_VERSION, VERSIONS, Features
from offline_models.playback.input_table import describe_inputs
from offline_models.playback.link_summary import LINK_FIELDS
from offline_models.playback.state import MAX_HISTORY, PlayerState
from offline_models.rescue.rule import DEFAULT_RULE, RescueRule

FORMAT_VERSION = 1
CARD_FILE, GRAPH_FILE, WEIGHTS_FILE = "card.json", "policy.onnx", "weights.safetensors"
DEFAULT_MODEL, DEFAULT_LIVE_MODEL = "ea3c", "tclivi"
PRETRAINED_DIR = Path(__file__).parent / "pretrained"
_MAX_FILE_BYTES = 64 * 2**20  # a hundred times the shipped model


class NetworkShape(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    inputs: InputKind = "on-demand"
    input_version: int = Field(1, ge=1, le=FEATURES_VERSION)  # of on-demand inputs
    history_length: int = Field(8, ge=1, le=FRAME_HISTORY)
    filters: int = Field(3, ge=1, le=64)  # per state row
    kernel: int = Field(4, ge=1, le=MAX_HISTORY)
    stride: int = Field(1, ge=1, le=MAX_HISTORY)
    width: int = Field(128, ge=1, le=1024)
    depth: int = Field(2, ge=1, le=8)
    rung_width: int = Field(48, ge=1, le=512)
    fixed_rungs: int | None = Field(None, ge=1, le=64)  # the papers' form: an output per action
    latent: int = Field(0, ge=0, le=256)  # MERINA's form: the history as a latent of this size
    bottleneck: int = Field(0, ge=0, le=256)  # ABABR's form: the encoded state as such a latent
    published_state: PublishedState | None = None  # a paper's raw state in place of our inputs
    reads_rungs: bool = False  # with fixed_rungs: each rung's features, such as its size, go in too
    linear_filters: bool = False  # eA3C's form: no activation after the row filters
    # A model is shown only the link fields that it was trained on.
    link_fields: tuple[str, ...] = LINK_FIELDS

    @model_validator(mode="after")
    def _check_history(self) -> Self:
        if self.inputs == "live-frames" and self.history_length != FRAME_HISTORY:
            raise ValueError(f"history_length must be {FRAME_HISTORY} frames")
        if self.inputs != "live-frames" and self.history_length > MAX_HISTORY:
            raise ValueError(f"history_length must be {MAX_HISTORY} segments at most")
        if self.published_state and self.inputs != "on-demand":
            raise ValueError("published_state is for on-demand models only")
        return self

    @property
    def rung_inputs(self) -> int:
        return self.reads_rungs * (self.fixed_rungs or 0) * self.layout.action_features

    @property
    def layout(self) -> Layout:
        if self.published_state:
            return PUBLISHED_LAYOUTS[self.published_state]
        if self.inputs == "on-demand":
            return ON_DEMAND_LAYOUTS[self.input_version]
        return LAYOUTS[self.inputs]

    def features(self, state: PlayerState) -> Features:
        return self.layout.build(state, self.history_length, self.link_fields)


class Column(BaseModel):
    """Present in the card of a tuned model."""

    mode: Literal["otp", "otpv"]
    shape: NetworkShape
    backbone_id: str
    softening: float = Field(1.0, ge=1, le=100)  # what the backbone's logits are divided by
    # The column acts only between these logs of the link's rate over the top bitrate. None: always.
    levels: tuple[FiniteFloat, FiniteFloat] | None = None


class ModelCard(BaseModel):
    format_version: int = FORMAT_VERSION
    features_version: int = 1  # set from the shape when the model is written
    method: str
    shape: NetworkShape
    column: Column | None = None
    rescue: RescueRule = DEFAULT_RULE  # how this model's downloads are watched
    training_data: list[str] = []
    seed: int = 0
    command: str = ""
    training: dict[str, JsonValue] = {}
    inputs: dict[str, list[str]] = {}  # each one's name, unit and meaning
    sha256: dict[str, str] = {}

    @property
    def model_id(self) -> str:
        return self.sha256.get(WEIGHTS_FILE, "")[:12]


def find_model(name_or_path: str | Path) -> Path:
    shipped = sorted(card.parent.name for card in PRETRAINED_DIR.glob(f"*/{CARD_FILE}"))
    if name_or_path in shipped:
        return PRETRAINED_DIR / name_or_path
    folder = Path(name_or_path).expanduser()
    if not (folder / CARD_FILE).is_file():
        raise InputError(
            f"{name_or_path}: not a shipped model ({', '.join(shipped)}) or a folder with a "
            f"{CARD_FILE}; `linkwise train` makes one"
        )
    return folder


def check_inputs(name: str | Path, shape: NetworkShape, *wanted: InputKind) -> None:
    if shape.inputs not in wanted:
        raise InputError(
            f"{name}: this model reads {shape.inputs} inputs, and {' or '.join(wanted)} ones are "
            "needed here; give another"
        )


def read_card(folder: Path) -> ModelCard:
    path = folder / CARD_FILE
    try:
        fields = json.loads(read_text(path, _MAX_FILE_BYTES))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON ({error}); restore the model") from error
    for key, known in (("format_version", [FORMAT_VERSION]), ("features_version", VERSIONS)):
        found = fields.get(key) if isinstance(fields, dict) else None
        if found not in known:
            raise InputError(
                f"{path}: {key} is {found!r} and this release reads up to {known[-1]}; "
                "upgrade Linkwise"
            )
    try:
        return ModelCard.model_validate(fields)
    except ValidationError as error:
        raise InputError(f"{path}: {describe_invalid(error)}; restore the model") from error


def describe_invalid(error: ValidationError) -> str:
    first = error.errors()[0]
    place, problem = ".".join(map(str, first["loc"])), first["msg"].lower()
    return f"{place}: ".removeprefix(": ") + problem.removeprefix("value error, ")


def read_checked(folder: Path, card: ModelCard, file_name: str) -> bytes:
    content = read_bytes(folder / file_name, _MAX_FILE_BYTES)
    if hashlib.sha256(content).hexdigest() != card.sha256.get(file_name):
        raise InputError(
            f"{folder / file_name}: does not match the checksum in {CARD_FILE}; restore the model"
        )
    return content


def write_model(folder: Path, card: ModelCard, graph: bytes, weights: bytes) -> ModelCard:
    """The card is written last, so a folder with a valid card is whole."""
    files = {GRAPH_FILE: graph, WEIGHTS_FILE: weights}
    sums = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    version = card.shape.input_version
    reads_ours = card.shape.inputs == "on-demand" and not card.shape.published_state
    inputs = describe_inputs(version) if reads_ours else {}
    card = card.model_copy(update={"sha256": sums, "features_version": version, "inputs": inputs})
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in {
        **files,
        CARD_FILE: f"{card.model_dump_json(indent=2)}\n".encode(),
    }.items():
        write_atomically(folder / name, content)
    return card
