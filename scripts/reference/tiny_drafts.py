"""Writes the loss and the gradients of SpecVLM's draft with each compressor, taught by the tiny models. The draft's
weights are patterned, and its blocks are those of `transformers`."""

from dataclasses import dataclass, field

import torch
import transformers
from torch import Tensor
from torch.nn import functional
from transformers.models.llama.modeling_llama import LlamaDecoderLayer, LlamaRotaryEmbedding

from folders import REFERENCE, write_cases
from tiny_decoders import VOCABULARY
from tiny_tuning import TEXTS, WORDS
from tuning_parts import (
    IGNORED,
    INDEX_STEP,
    Chat,
    Settings,
    Sheet,
    Tensors,
    gradients_of,
    load,
    patterned,
    scramble,
    sketches,
)

BRANCHES = ["pruning", "pooling", "convolution", "resampler", "text-only"]
# No ratio divides the 36 patches of a tile, so each has a short window.
RATIOS = {"pruningRatio": 7, "poolingRatio": 10, "convolutionRatio": 5, "queries": 3, "resamplerHeads": 2}
HEADS, KEY_HEADS, HEAD_WIDTH, FEED_FORWARD, BASE, EPSILON = 4, 2, 6, 20, 100.0, 1e-5
STEP = 3
CHATS = [
    Chat.of(WORDS, *pieces)
    for pieces in [
        (3, "wide", 5, -4, 3, -2),
        (4, -6),
        ("tall", 2, "square", 3, -3),
        ("square", 1, -5),
        (1, "tall", 4, -2, 1),
        (2, "wide", 2, -7),
    ]
]


def derive_key(key: int, label: int) -> int:
    """The engine's way to make an independent stream."""
    return int(scramble(key ^ int(scramble(label + INDEX_STEP, 1)), 1))


def gumbel_noise(key: int) -> Tensor:
    return -(-((scramble(derive_key(key, 0), len(BRANCHES)).double() + 0.5) / 2**32).log()).log()


@dataclass
class Trial:
    name: str
    folder: str
    compressor: str
    chats: list[Chat] = field(default_factory=lambda: CHATS)
    changes: Settings = field(default_factory=dict)
    # Without the first block's norm and the fusing bias, it is EAGLE's draft.
    as_eagle: bool = False
    layers: int = 1
    logit_weight: float = 0.1
    feature_weight: float = 1
    # The branches that "selected" must draw.
    drawn: set[str] = field(default_factory=set)


@dataclass
class Lesson:
    sheet: Sheet
    features: Tensor  # [n, width] the head's inputs

    @property
    def question(self) -> Tensor:
        """The mean feature of the text between the last picture and the answer."""
        first, end = self.sheet.is_visual.nonzero().max() + 1, (self.sheet.labels != IGNORED).nonzero().min()
        return self.features[first:end].mean(0)


class Draft:
    """A tensor is made when it is first used."""

    def __init__(self, trial: Trial, head: Tensor) -> None:
        self.trial = trial
        self.head = head
        self.width = head.shape[1]
        self.tensors: Tensors = {}
        self.config = transformers.LlamaConfig(
            **{"hidden_size": self.width, "intermediate_size": FEED_FORWARD, "head_dim": HEAD_WIDTH},
            **{"num_attention_heads": HEADS, "num_key_value_heads": KEY_HEADS, "rms_norm_eps": EPSILON},
            rope_parameters={"rope_type": "default", "rope_theta": BASE},
            attn_implementation="eager",
        )

    def tensor(self, name: str, *shape: int) -> Tensor:
        return self.tensors.setdefault(name, patterned(name, *shape).requires_grad_())

    def linear(self, name: str, rows: Tensor, outputs: int, biased: bool = True) -> Tensor:
        bias = self.tensor(f"{name}.bias", outputs) if biased else None
        return functional.linear(rows, self.tensor(f"{name}.weight", outputs, rows.shape[-1]), bias)

    def block(self, index: int, rows: Tensor) -> Tensor:
        def weight(name: str, *shape: int) -> Tensor:
            return self.tensor(f"blocks.{index}.{name}.weight", *shape)

        width, layer = self.width, LlamaDecoderLayer(self.config, index)
        keys, values = weight("keyValue", 2 * KEY_HEADS * HEAD_WIDTH, width).chunk(2)
        weights = {
            "self_attn.q_proj": weight("query", HEADS * HEAD_WIDTH, width),
            "self_attn.k_proj": keys,
            "self_attn.v_proj": values,
            "self_attn.o_proj": weight("output", width, HEADS * HEAD_WIDTH),
            "post_attention_layernorm": weight("feedForwardNorm", width),
            "mlp.gate_proj": weight("up", FEED_FORWARD, width),
            "mlp.up_proj": weight("gate", FEED_FORWARD, width),
            "mlp.down_proj": weight("down", width, FEED_FORWARD),
        }
        if self.trial.as_eagle and index == 0:
            layer.input_layernorm = torch.nn.Identity()
        else:
            weights["input_layernorm"] = weight("attentionNorm", width)
        given = {
            "attention_mask": rows.new_full([len(rows), len(rows)], -1e30).triu(1)[None, None],
            "position_embeddings": LlamaRotaryEmbedding(self.config)(rows, torch.arange(len(rows))[None]),
        }
        named = {f"{name}.weight": tensor for name, tensor in weights.items()}
        out: Tensor = torch.func.functional_call(layer, named, (rows[None],), given, strict=True)[0]
        return out

    def convolve(self, rows: Tensor, ratio: int) -> Tensor:
        kernel = self.tensor("compressor.convolution.weight", self.width, ratio * self.width).unflatten(1, (ratio, -1))
        padded = functional.pad(rows.T, (0, -len(rows) % ratio))
        return functional.conv1d(padded, kernel.mT, self.tensor("compressor.convolution.bias", self.width), ratio).T

    def resample(self, rows: Tensor) -> Tensor:
        queries = self.tensor("compressor.resampler.queries", RATIOS["queries"], self.width)
        parts = [queries, *self.linear("compressor.resampler.keyValue", rows, 2 * self.width).chunk(2, 1)]
        heads = [part.unflatten(1, (RATIOS["resamplerHeads"], -1)).transpose(0, 1) for part in parts]
        mixed = functional.scaled_dot_product_attention(*heads).transpose(0, 1).flatten(1)
        return self.linear("compressor.resampler.output", mixed, self.width)

    def compress(self, mode: str, rows: Tensor, lesson: Lesson, key: int) -> Tensor:
        ratio = RATIOS.get("convolutionRatio" if self.trial.compressor == "weighted" else f"{mode}Ratio", 0)
        match mode:
            case "pruning":
                return rows[scramble(key, len(rows)).argsort()[: len(rows.split(ratio))].sort().values]
            case "pooling":
                return torch.stack([window.mean(0) for window in rows.split(ratio)])
            case "convolution":
                return self.convolve(rows, ratio)
            case "resampler":
                return self.resample(rows)
            case "weighted":
                branches = torch.stack([self.compress(branch, rows, lesson, key) for branch in BRANCHES[:3]], 2)
                return branches @ self.linear("compressor.gate", lesson.question, 3).softmax(0)
            case "concatenated":
                return torch.cat([self.compress(branch, rows, lesson, key) for branch in BRANCHES[:4]])
        return {"text-only": rows[:0]}[mode]

    def loss_with(self, mode: str, lesson: Lesson, key: int) -> Tensor:
        """The sum over the lesson's answers. What the patches become stands where the first of them stood."""
        is_patch = lesson.sheet.is_patch

        def shortened(rows: Tensor) -> Tensor:
            if mode == "none" or not is_patch.any():
                return rows
            text, first = rows[~is_patch], is_patch.nonzero().min()
            return torch.cat([text[:first], self.compress(mode, rows[is_patch], lesson, key), text[first:]])

        embeddings, features = shortened(lesson.sheet.rows), shortened(lesson.features)
        rows = self.linear("fuse", torch.cat([embeddings[1:], features[:-1]], 1), self.width, not self.trial.as_eagle)
        for index in range(self.trial.layers):
            rows = self.block(index, rows)
        # The answers come after the pictures, so they are as far from the end as they were.
        answers = (lesson.sheet.labels != IGNORED).nonzero()[:, 0] - len(is_patch)
        guessed, taught = rows[answers], features[answers]
        entropy = functional.cross_entropy(guessed @ self.head.T, (taught @ self.head.T).softmax(1), reduction="sum")
        distance = functional.smooth_l1_loss(guessed, taught, reduction="sum") / self.width
        return self.trial.logit_weight * entropy + self.trial.feature_weight * distance

    def noisy_gate(self, lesson: Lesson, key: int) -> Tensor:
        return self.linear("compressor.gate", lesson.question, len(BRANCHES)) + gumbel_noise(key)

    def loss(self, lesson: Lesson, key: int) -> Tensor:
        if self.trial.compressor != "selected" or not lesson.sheet.is_patch.any():
            return self.loss_with(self.trial.compressor, lesson, key)
        soft = self.noisy_gate(lesson, key).softmax(0)
        chosen = functional.one_hot(soft.argmax(), len(BRANCHES)) + (soft - soft.detach())
        return chosen @ torch.stack([self.loss_with(branch, lesson, key) for branch in BRANCHES])


def keys_of(seed: int, lessons: list[Lesson]) -> list[int]:
    """Lessons are numbered by their order."""
    return [derive_key(derive_key(seed, STEP), number) for number in range(len(lessons))]


def draws_as_wanted(draft: Draft, lessons: list[Lesson], seed: int) -> bool:
    """And by a margin that rounding cannot undo, even in bf16."""
    keyed = zip(lessons, keys_of(seed, lessons), strict=True)
    best = torch.stack([draft.noisy_gate(lesson, key) for lesson, key in keyed if lesson.sheet.is_patch.any()]).topk(2)
    drawn = {BRANCHES[branch] for branch in best.indices[:, 0]}
    return drawn == draft.trial.drawn and bool(best.values.diff().max() < -0.1)


def stack_of(trial: Trial, width: int) -> Settings:
    """What the engine's configuration has of the draft's own."""
    rotary = {"frequencies": [BASE ** (-pair / HEAD_WIDTH) for pair in range(0, HEAD_WIDTH, 2)], "gain": 1}
    return {
        **{"width": width, "layers": trial.layers, "heads": HEADS, "keyHeads": KEY_HEADS, "headWidth": HEAD_WIDTH},
        **{"feedForwardWidth": FEED_FORWARD, "activation": "silu", "gated": True, "normEpsilon": EPSILON},
        **{"rmsNorm": True, "unbiased": ["queryKeyValue", "output", "feedForward", "norm"], "parallel": False},
        **{"headNorms": False, "updateNorms": False, "attentionScale": HEAD_WIDTH**-0.5, "positions": 512},
        **{"rotaries": [rotary] * trial.layers, "windows": [0] * trial.layers},
    }


def case_of(trial: Trial) -> dict[str, object]:
    model = load(trial.folder, trial.changes).requires_grad_(False)
    sheets = [Sheet.of(model, trial.folder, chat) for chat in trial.chats]
    language = model.get_decoder()
    lessons = [Lesson(sheet, language(inputs_embeds=sheet.rows[None]).last_hidden_state[0]) for sheet in sheets]
    shortlist = scramble(1, WORDS if "llavas" in trial.folder else VOCABULARY).argsort()[1:38]
    draft = Draft(trial, model.get_output_embeddings().weight[shortlist])
    seed = next(seed for seed in range(1, 100_000) if not trial.drawn or draws_as_wanted(draft, lessons, seed))
    losses = [draft.loss(lesson, key) for lesson, key in zip(lessons, keys_of(seed, lessons), strict=True)]
    loss = torch.stack(losses).sum() / sum(sum(chat.answers) for chat in trial.chats)
    # A branch that was not drawn is multiplied by zero.
    gradients = {name: gradient for name, gradient in gradients_of(loss, draft.tensors).items() if gradient.any()}
    config = {"stack": stack_of(trial, draft.width), "compressor": trial.compressor, **RATIOS}
    config |= {"normsInput": not trial.as_eagle, "fuseBiased": not trial.as_eagle}
    return {
        **{"name": trial.name, "folder": trial.folder, "changes": trial.changes, "step": STEP},
        "chats": [chat.stored() for chat in trial.chats],
        "shortlist": shortlist.tolist(),
        "config": config,
        "options": {"seed": seed, "logitWeight": trial.logit_weight, "featureWeight": trial.feature_weight},
        "loss": loss.item(),
        "gradients": sketches(gradients),
    }


SHORT = [Chat.of(WORDS, 1, "square", 2, -2)]
TRIALS = [
    *(Trial(mode, "llavas/llava", mode) for mode in [*BRANCHES, "weighted", "concatenated", "none"]),
    Trial("selected, every branch", "llavas/llava", "selected", drawn=set(BRANCHES)),
    Trial("selected, no patch drawn", "llavas/llava", "selected", CHATS[:2], drawn={"text-only"}),
    Trial("selected, with newlines", "llavas/next", "selected", drawn=set(BRANCHES[:4])),
    Trial("none, with newlines", "llavas/next", "none"),
    Trial("selected, no picture", "llavas/llava", "selected", CHATS[1:2]),
    Trial("weighted, a tied head", "llavas/siglip", "weighted", logit_weight=1, feature_weight=0.3),
    Trial("EAGLE in two layers", "decoders/qwen3", "none", TEXTS, as_eagle=True, layers=2),
    Trial("scaled embeddings", "decoders/gemma3", "none", TEXTS),
    Trial("selected, short", "llavas/siglip", "selected", SHORT, {"vision_feature_layer": 1}, drawn={"resampler"}),
    Trial("weighted, short", "llavas/siglip", "weighted", SHORT, {"vision_feature_layer": 1}),
]


def main() -> None:
    torch.set_num_threads(1)
    write_cases(REFERENCE / "draft-gradients.json", [case_of(trial) for trial in TRIALS])


if __name__ == "__main__":
    main()
