"""Writes the gradients of training the tiny LLaVAs with HiDivDrop, on the layers of `transformers`.
lib/vision.d.ts says what the paper leaves open."""

import functools
import json
import math
from dataclasses import dataclass, field, replace

import torch
import transformers
from torch import Tensor
from transformers.models.llama.modeling_llama import apply_rotary_pos_emb

from folders import FIXTURES, REFERENCE, write_cases
from tiny_tuning import ADAPTERS, FROZEN_TOWER, ONE_PICTURE, PROJECTOR, WHOLE, WORDS, Trial, loss_of
from tuning_parts import IGNORED, Chat, Settings, Sheet, load, sketches
from visual_methods import NearTieError

CHATS = [
    Chat.of(WORDS, *pieces)
    for pieces in [
        (3, "wide", 5, -4, 3, -2, 2),
        (4, -6),
        ("tall", 2, -2, 1, "square", 3, -3, 4, -2, 2, -1),
        # No answer follows its last picture.
        (1, "square", 2, -3, "wide", 2),
    ]
]
# Rounding in f32 must not be able to swap two patches whose places are this near to the cut.
NEAR, SMALLEST_GAP = 16, 1e-5


def straight_through(value: Tensor | float, slope: Tensor) -> Tensor:
    result: Tensor = slope + (value - slope).detach()
    return result


@dataclass
class Schedule:
    filters: list[int] = field(default_factory=list)
    stages: list[float] = field(default_factory=list)
    settings: dict[str, float] = field(default_factory=dict)
    # What the test writes over the learnt ratios.
    ratios: list[float] | None = None
    # Zeroes the output matrix of each filter's attention, so that its queries and keys learn from the top-k alone.
    # Their ordinary gradient is otherwise large enough to hide a mistake in that.
    isolates: bool = False

    def has_patches(self, layer: int) -> bool:
        return self.settings.get("inject", 1) <= layer <= self.settings.get("exit", math.inf)

    def mean_share(self, shares: Tensor, layers: int) -> Tensor:
        """Of the patches that enter a layer."""
        entering = torch.cat([shares.new_ones(1), shares])
        passed = [
            sum(each < layer for each in self.filters) for layer in range(1, layers + 1) if self.has_patches(layer)
        ]
        return entering[passed].sum() / layers

    def query_rows(self, sheet: Sheet) -> Tensor:
        """A mask."""
        rows = torch.arange(len(sheet.rows))
        learnt = sheet.labels != IGNORED
        kind = self.settings.get("queries", 0)
        text = (rows > rows[sheet.is_visual][-1]) & ~learnt
        asking = text & learnt.roll(-1)
        if kind == 2:
            return text & (rows <= rows[asking][-1]) if asking.any() else text
        if kind == 1:
            asking &= asking.cumsum(0) == 1
        return asking if asking.any() else rows == rows[-1]


def attention_among(layer: torch.nn.Module, rows: Tensor, turns: tuple[Tensor, Tensor], keyed: Tensor) -> Tensor:
    """[rows, keyed rows]: a softmax over those alone, as a mean over heads."""
    attention = layer.self_attn
    normed = layer.input_layernorm(rows)
    heads = [
        project(normed).unflatten(1, (-1, attention.head_dim)).transpose(0, 1)[None]
        for project in (attention.q_proj, attention.k_proj)
    ]
    queries, keys = apply_rotary_pos_emb(*heads, *turns)
    keys = keys[0].repeat_interleave(attention.num_key_value_groups, 0)[:, keyed]
    probabilities: Tensor = (attention.scaling * queries[0] @ keys.mT).softmax(2).mean(0)
    return probabilities


def top_k(scores: Tensor, count: int, ratio: Tensor) -> tuple[Tensor, Tensor]:
    """Which stay, and the soft mask. `ratio` takes the gradient of the share that is dropped."""
    size = len(scores)
    close = scores.detach().sort(descending=True).values[max(0, count - NEAR) : count + NEAR]
    if (1 - close[1:] / close[:-1]).min() < SMALLEST_GAP:
        raise NearTieError
    places = (scores[:, None] >= scores[None]).sum(1)
    ranks = straight_through(places.double() / size, scores - scores.mean())
    return places > size - count, torch.sigmoid(size * (ranks - straight_through(1 - count / size, ratio)))


def read(
    model: transformers.PreTrainedModel, sheet: Sheet, schedule: Schedule, shares: list[float], ratios: Tensor
) -> tuple[Tensor, list[int]]:
    """The loss of each learnt token, and how many rows entered each layer. A row that is not alive keeps its state."""
    language = model.model.language_model
    window = getattr(language.config, "sliding_window", None) or math.inf
    states, staying, counts = sheet.rows, sheet.is_patch, []
    for number, layer in enumerate(language.layers, 1):
        alive = (~sheet.is_patch | (staying & schedule.has_patches(number))).nonzero()[:, 0]
        counts.append(len(alive))
        back = alive[:, None] - alive[None]
        mask = torch.where((back >= 0) & (back < window), 0, -1e30).to(states.dtype)
        turns = language.rotary_emb(states, alive[None])
        entering = states[alive]
        leaving = layer(entering[None], attention_mask=mask[None, None], position_embeddings=turns)[0]
        states = states.index_put([alive], leaving)
        if number not in schedule.filters:
            continue
        stage = schedule.filters.index(number)
        count = max(1, math.floor(shares[stage] * int(sheet.is_patch.sum()) + 0.5))
        if count >= staying.sum():
            continue
        asking = schedule.query_rows(sheet)[alive]
        weights = leaving[asking].detach().norm(dim=1) ** schedule.settings.get("weighted", 0)
        scores = weights / weights.sum() @ attention_among(layer, entering, turns, staying[alive])[asking]
        stays, soft = top_k(scores, count, ratios[stage])
        if not schedule.settings.get("hard"):
            states = states.index_put([staying], states[staying] * straight_through(1, soft)[:, None])
        staying = staying.index_put([staying], stays)
    before = (sheet.labels != IGNORED).roll(-1)
    logits = model.lm_head(language.norm(states[before]))
    return torch.nn.functional.cross_entropy(logits, sheet.labels.roll(-1)[before], reduction="none"), counts


def batch_loss(
    model: transformers.PreTrainedModel, trial: Trial, schedule: Schedule, learnt: Tensor | None, counts: list[int]
) -> Tensor:
    """Fills `counts` with the rows that entered each layer."""
    shares = stages = torch.tensor(schedule.stages, dtype=torch.float64)
    if learnt is not None:
        shares = (1 - straight_through(learnt.clamp(0, 1), learnt)).cumprod(0)
    ratios = torch.zeros_like(stages) if learnt is None else learnt
    sheets = [Sheet.of(model, trial.folder, chat) for chat in trial.chats]
    losses, entered = zip(*(read(model, sheet, schedule, shares.tolist(), ratios) for sheet in sheets), strict=True)
    counts[:] = torch.tensor(entered).sum(0).tolist()
    excess = schedule.mean_share(shares, len(counts)) / schedule.mean_share(stages, len(counts)) - 1
    loss: Tensor = torch.cat(losses).mean() + schedule.settings.get("penalty", 0) * excess**2
    return loss


def reworded(chat: Chat) -> Chat:
    return replace(chat, parts=[part if isinstance(part, str) else (part + 1) % WORDS for part in chat.parts])


def case_of(trial: Trial, schedule: Schedule) -> dict[str, object]:
    run, case = trial.start()
    if schedule.ratios:
        run.trained["reducer.ratios"] = torch.tensor(schedule.ratios, dtype=torch.float64, requires_grad=True)
    zeroed = [f"blocks.{layer - 1}.output.weight" for layer in schedule.filters if schedule.isolates]
    for name in zeroed:
        run.trained[name].detach().zero_()
    counts: list[int] = []
    learnt = run.trained.get("reducer.ratios")
    objective = functools.partial(batch_loss, run.model, trial, schedule, learnt, counts)
    try:
        loss, gradients = run.differentiate(objective)
    except NearTieError:
        return case_of(replace(trial, chats=[reworded(chat) for chat in trial.chats]), schedule)
    # Rounding could change what a filter keeps, and with it the function that is differentiated.
    if not schedule.filters:
        case["bf16Error"] = run.bf16_error(objective, gradients)
    reducer = {"filters": schedule.filters, "stages": schedule.stages, "settings": schedule.settings}
    case["options"]["reducer"] = {"name": "hidivdrop", "keep": 1, **reducer}
    case |= {"ratios": schedule.ratios, "zeroed": zeroed}
    return {**case, "rowsPerLayer": counts, "loss": loss, "gradients": sketches(gradients)}


def on(family: str, name: str, options: Settings = FROZEN_TOWER, changes: Settings | None = None) -> Trial:
    return Trial(f"{family}, {name}", f"llavas/{family}", options, CHATS, changes or {})


def isolated(ratios: list[float] | None = None, **settings: float) -> Schedule:
    """Two layers follow the last filter. One alone would give it no gradient, since a norm undoes a row's scale."""
    return Schedule([1, 2], [0.45, 0.125], settings, ratios, isolates=True)


def trials() -> list[tuple[Trial, Schedule]]:
    text = json.loads((FIXTURES / "llavas" / "next" / "config.json").read_text())["text_config"]
    short = Trial("siglip, short", "llavas/siglip", FROZEN_TOWER, ONE_PICTURE, {"vision_feature_layer": 1})
    pyramid = Schedule([2, 3], [0.45, 0.125], {"inject": 2})
    return [
        (on("llava", "late injection"), Schedule(settings={"inject": 3})),
        (on("siglip", "early exit"), Schedule(settings={"exit": 2})),
        (on("next", "the last layer alone"), Schedule(settings={"inject": 4})),
        (on("llava", "every stage", WHOLE), Schedule([2], [0.3], {"inject": 2, "exit": 3})),
        (on("next", "three filters"), Schedule([1, 2, 3], [0.6, 0.3, 0.001])),
        (on("next", "a window", changes={"text_config": text | {"sliding_window": 50}}), pyramid),
        (on("siglip", "a filter that drops nothing"), Schedule([1, 2], [0.4, 0.4], {"exit": 3})),
        (on("siglip", "projector", PROJECTOR), pyramid),
        (on("siglip", "adapters", ADAPTERS), pyramid),
        (on("llava", "soft"), isolated()),
        (on("llava", "hard"), isolated(hard=1)),
        (on("siglip", "soft, where they join"), Schedule([2], [0.2], {"inject": 2}, isolates=True)),
        (on("llava", "one round asks"), isolated(queries=1)),
        (on("llava", "weighted"), isolated(weighted=1)),
        (on("next", "all text asks"), isolated(queries=2)),
        (on("llava", "all text asks, weighted"), isolated(queries=2, weighted=1)),
        # The penalty is small so that it does not hide what the ratios get from the top-k.
        (on("llava", "learnt ratios"), isolated([0.3, 0.55], penalty=0.01)),
        (
            on("siglip", "ratios out of range", PROJECTOR),
            Schedule([2, 3], [0.5, 0.2], {"inject": 2, "penalty": 2}, [-0.2, 1.3]),
        ),
        (short, Schedule([2], [0.3], {"inject": 2, "weighted": 1, "penalty": 0.01}, [0.6], isolates=True)),
    ]


def check_dense(trial: Trial) -> None:
    """With nothing to do, it has the loss of `transformers`."""
    model = load(trial.folder, trial.changes)
    own = batch_loss(model, trial, Schedule(), None, [])
    torch.testing.assert_close(own.float(), loss_of(model, trial.folder, trial.chats))


def main() -> None:
    torch.set_num_threads(1)
    for trial, _ in trials()[:6]:
        check_dense(trial)
    write_cases(REFERENCE / "hidivdrop-gradients.json", [case_of(*each) for each in trials()])


if __name__ == "__main__":
    main()
