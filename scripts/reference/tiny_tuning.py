"""Writes the gradients and a few steps of fine-tuning the tiny decoders and LLaVAs, by the loss of `transformers`."""

import functools
from dataclasses import dataclass, field

import torch
import transformers

from folders import REFERENCE, write_cases
from llava_checkpoints import FAMILIES
from tiny_decoders import VOCABULARY
from tuning_parts import Chat, Run, Settings, inputs_of, is_projector, is_tied, load, sketches

# The tokens that every tiny LLaVA has, below its image's.
WORDS = 300
TEXTS = [Chat.of(VOCABULARY, *pieces) for pieces in [(4, -7), (1, -1), (3, -5, 6, -9, 2, -4), (20, -44), (2, -3, 2)]]
# Longer than attention's tiles.
LONG = [Chat.of(VOCABULARY, *pieces) for pieces in [(9, -290), (100, -30, 5, -3)]]
PICTURES = [
    Chat.of(WORDS, *pieces)
    for pieces in [(3, "wide", 5, -4), (4, -6), ("tall", 2, "square", 3, -3, 4, -2), (2, -2, 1, "square", 1, -3)]
]
ONE_PICTURE = [Chat.of(WORDS, 2, "square", 2, -3), Chat.of(WORDS, 2, -2)]

WHOLE: Settings = {"trains": "whole"}
FROZEN_TOWER: Settings = {"trains": "whole", "freezesTower": True}
PROJECTOR: Settings = {"trains": "projector"}
ADAPTERS: Settings = {"trains": "adapters", "rank": 3, "alpha": 1.5}
DECODERS = ["llama", "mistral", "qwen2", "qwen3", "gemma3", "gpt-neox", "gpt-neox-unbiased", "gpt2"]

# The decay is large so that decaying the wrong tensors shows. The gradient of a key's bias is rounding noise, which
# the usual epsilon would scale up to whole steps.
ADAMW = {"learningRate": 0.01, "headRateScale": 3, "weightDecay": 0.5, "beta1": 0.9, "beta2": 0.95, "epsilon": 1e-3}
STEPS = 4


@dataclass
class Trial:
    name: str
    folder: str
    options: Settings
    chats: list[Chat]
    changes: Settings = field(default_factory=dict)

    def start(self) -> tuple[Run, Settings]:
        run = Run(load(self.folder, self.changes), self.options)
        options = {**self.options, "tied": is_tied(run.model)}
        chats = [chat.stored() for chat in self.chats]
        return run, {
            "name": self.name,
            "folder": self.folder,
            "changes": self.changes,
            "options": options,
            "chats": chats,
        }


TRIALS = [
    *(Trial(name, f"decoders/{name}", WHOLE, TEXTS) for name in DECODERS),
    Trial("gpt-neox, in sequence", "decoders/gpt-neox", WHOLE, TEXTS, {"use_parallel_residual": False}),
    Trial("mistral, long", "decoders/mistral", WHOLE, LONG, {"max_position_embeddings": 300, "sliding_window": 70}),
    Trial("gemma3, short", "decoders/gemma3", WHOLE, TEXTS[:2]),
    *(Trial(f"{name}, adapters", f"decoders/{name}", ADAPTERS, TEXTS) for name in ("llama", "gemma3", "gpt2")),
    *(
        Trial(f"{family}, {name}", f"llavas/{family}", options, PICTURES)
        for family in FAMILIES
        for name, options in {"whole": WHOLE, "frozen tower": FROZEN_TOWER, "projector": PROJECTOR}.items()
    ),
    Trial("next, adapters", "llavas/next", ADAPTERS, PICTURES),
    Trial("llava, no picture", "llavas/llava", WHOLE, PICTURES[1:2]),
    Trial("siglip, adapters, short", "llavas/siglip", ADAPTERS, ONE_PICTURE, {"vision_feature_layer": 1}),
]
RUNS = [
    Trial("gpt-neox", "decoders/gpt-neox", WHOLE, TEXTS),
    Trial("next, frozen tower", "llavas/next", FROZEN_TOWER, PICTURES),
    Trial("siglip, adapters", "llavas/siglip", ADAPTERS, PICTURES),
]


def loss_of(model: transformers.PreTrainedModel, folder: str, chats: list[Chat]) -> torch.Tensor:
    loss: torch.Tensor = model(**inputs_of(model, folder, chats)).loss
    return loss


def gradient_case(trial: Trial) -> dict[str, object]:
    run, case = trial.start()
    objective = functools.partial(loss_of, run.model, trial.folder, trial.chats)
    loss, gradients = run.differentiate(objective)
    case["bf16Error"] = run.bf16_error(objective, gradients)
    return {**case, "loss": loss, "gradients": sketches(gradients), "merged": sketches(run.adapted())}


def decays(name: str, tensor: torch.Tensor) -> bool:
    return tensor.dim() > 1 and "embedding" not in name


def training_case(trial: Trial) -> dict[str, object]:
    """Step i leaves out chat i. The clipping norm is a little under the first step's."""
    run, case = trial.start()
    first = {name: tensor.detach().clone() for name, tensor in run.trained.items()}
    groups = [
        {
            "params": [tensor],
            "lr": ADAMW["learningRate"] * (ADAMW["headRateScale"] if is_projector(name) else 1),
            "weight_decay": ADAMW["weightDecay"] * decays(name, tensor),
        }
        for name, tensor in run.trained.items()
    ]
    optimizer = torch.optim.AdamW(groups, betas=(ADAMW["beta1"], ADAMW["beta2"]), eps=ADAMW["epsilon"])
    steps = []
    limit = 0.0
    for step in range(STEPS):
        chats = trial.chats[:step] + trial.chats[step + 1 :]
        loss, gradients = run.differentiate(functools.partial(loss_of, run.model, trial.folder, chats))
        for name, tensor in run.trained.items():
            tensor.grad = gradients.get(name)
        limit = limit or round(0.9 * torch.nn.utils.get_total_norm(gradients.values()).item(), 2)
        steps.append({"loss": loss, "norm": torch.nn.utils.clip_grad_norm_(run.trained.values(), limit).item()})
        optimizer.step()
    moves = {name: tensor - first[name] for name, tensor in run.trained.items() if tensor.grad is not None}
    settings = {"name": "adamw", **ADAMW, "clipNorm": limit}
    return {**case, "optimizer": settings, "steps": steps, "moves": sketches(moves)}


def main() -> None:
    torch.set_num_threads(1)
    write_cases(REFERENCE / "tuning-gradients.json", [gradient_case(trial) for trial in TRIALS])
    write_cases(REFERENCE / "tuning-steps.json", [training_case(trial) for trial in RUNS])


if __name__ == "__main__":
    main()
