"""What the references for a decoder's training share: chats, a model's tensors under the engine's names, and the
formulas that test/support/sketches.ts repeats."""

import json
import re
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor

from folders import FIXTURES
from llava_checkpoints import upright
from llava_parts import NEWLINE
from visual_reducers import LLAVAS, picture_of

Settings = dict[str, Any]
Tensors = dict[str, Tensor]

# A prime, so that a matrix's rows and its columns are both spread over all of them.
BUCKETS = 17
WORD = 0xFFFFFFFF
INDEX_STEP = 0x9E3779B9
IGNORED = -100


def scramble(key: int, count: int) -> Tensor:
    """`count` words that look random. A product may wrap around, which leaves its low 32 bits as they should be."""
    words = (key + torch.arange(count) * INDEX_STEP) & WORD
    words = ((words ^ (words >> 16)) * 0x7FEB352D) & WORD
    words = ((words ^ (words >> 15)) * 0x846CA68B) & WORD
    return words ^ (words >> 16)


def patterned(name: str, *shape: int) -> Tensor:
    """Weights of a usual size that depend only on the name and the shape, so that no file need hold them."""
    key = 0
    for letter in name:
        key = (31 * key + ord(letter)) & WORD
    noise = scramble(key, torch.Size(shape).numel()).double().view(shape) / 2**31 - 1
    values: Tensor = noise * (3 / shape[1]) ** 0.5 if len(shape) > 1 else 0.3 * noise + name.endswith("weight")
    return values


def sketch(tensor: Tensor) -> list[float]:
    """The norm, then a count sketch (Charikar et al., 2002): each element goes into one sum, with a random sign. Two
    sketches are about as far apart as their tensors."""
    values = tensor.detach().flatten()
    signs = 1 - 2 * (scramble(0, len(values)) & 1)
    sums = values.new_zeros(BUCKETS).index_add(0, torch.arange(len(values)) % BUCKETS, signs * values)
    return [float(f"{value:.7g}") for value in [values.norm().item(), *sums.tolist()]]


def sketches(tensors: Tensors) -> dict[str, list[float]]:
    return {name: sketch(tensor) for name, tensor in tensors.items()}


def gradients_of(loss: Tensor, tensors: Tensors) -> Tensors:
    """Of those that the loss reaches."""
    gradients = torch.autograd.grad(loss, list(tensors.values()), allow_unused=True)
    return {name: gradient for name, gradient in zip(tensors, gradients, strict=True) if gradient is not None}


@dataclass
class Chat:
    """A picture comes by its name, in the place of one token."""

    parts: list[int | str]
    answers: list[bool]

    @staticmethod
    def of(vocabulary: int, *pieces: int | str) -> "Chat":
        """A piece is a picture's name, or a count of tokens: negative for an answer's."""
        parts: list[int | str] = []
        answers: list[bool] = []
        for piece in pieces:
            if isinstance(piece, str):
                parts.append(piece)
            else:
                parts += (scramble(1000 * len(parts) + piece + len(pieces), abs(piece)) % vocabulary).tolist()
            answers += [isinstance(piece, int) and piece < 0] * (len(parts) - len(answers))
        return Chat(parts, answers)

    def stored(self) -> Settings:
        return {"parts": self.parts, "answers": [int(answer) for answer in self.answers]}


def load(folder: str, changes: Settings | None = None) -> transformers.PreTrainedModel:
    """A folder of the fixtures, in float64, with changes to its config.json."""
    kind = transformers.AutoModelForImageTextToText if "llavas" in folder else transformers.AutoModelForCausalLM
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copytree(FIXTURES / folder, scratch, dirs_exist_ok=True)
        path = Path(scratch) / "config.json"
        path.write_text(json.dumps(json.loads(path.read_text()) | (changes or {})))
        model: transformers.PreTrainedModel = kind.from_pretrained(
            scratch, dtype=torch.float64, attn_implementation="eager"
        )
    return model


def inputs_of(model: transformers.PreTrainedModel, folder: str, chats: list[Chat]) -> Tensors:
    """The padded batch that `transformers` trains on, in which a picture's token is repeated for each of its rows."""
    family = Path(folder).name
    ids, labels = [], []
    for chat in chats:
        runs = [
            [model.config.image_token_id] * len(picture_of(family, part)[1]) if isinstance(part, str) else [part]
            for part in chat.parts
        ]
        ids.append(torch.tensor([token for run in runs for token in run]))
        learnt = torch.tensor(chat.answers).repeat_interleave(torch.tensor([len(run) for run in runs]))
        labels.append(ids[-1].where(learnt, IGNORED))
    pad = torch.nn.utils.rnn.pad_sequence
    # No token sees the padding, which comes after it.
    inputs = {"input_ids": pad(ids, batch_first=True), "labels": pad(labels, batch_first=True, padding_value=IGNORED)}
    names = [part for chat in chats for part in chat.parts if isinstance(part, str)]
    if names:
        inputs["pixel_values"] = torch.cat([picture_of(family, name)[0] for name in names]).double()
    if names and family == "next":
        inputs["image_sizes"] = torch.tensor([upright(LLAVAS / "images" / f"{name}.png").size[::-1] for name in names])
    return inputs


@dataclass
class Sheet:
    """A chat's rows, as they enter the first layer."""

    rows: Tensor  # [n, width]
    labels: Tensor  # [n] a row's own token, if that is learnt
    is_patch: Tensor  # [n]
    is_visual: Tensor  # [n] patches and newlines

    @staticmethod
    def of(model: transformers.PreTrainedModel, folder: str, chat: Chat) -> "Sheet":
        inputs = inputs_of(model, folder, [chat])
        ids, labels = inputs.pop("input_ids")[0], inputs.pop("labels")[0]
        rows = model.get_input_embeddings()(ids)
        is_visual = ids == getattr(model.config, "image_token_id", -1)
        is_patch = is_visual.clone()
        if inputs:
            rows = rows.index_put([is_visual], torch.cat(list(model.get_image_features(**inputs).pooler_output)))
            layouts = [picture_of(Path(folder).name, part)[1] for part in chat.parts if isinstance(part, str)]
            is_patch[is_visual] = torch.tensor([place != NEWLINE for layout in layouts for place in layout])
        return Sheet(rows, labels, is_patch, is_visual)


# A pattern for the name in `transformers`, and what the engine calls that. They are applied in order.
RENAMINGS = [
    (r"^((model|language_model|transformer|gpt_neox)\.)+", ""),
    (r"^(embed_tokens|embed_in|wte)\.weight", "embedding.token"),
    (r"^wpe\.weight", "embedding.position"),
    (r"^(lm_head|embed_out)", "head"),
    (r"^(norm|final_layer_norm|ln_f)\.", "finalNorm."),
    (r"^image_newline", "tower.newline"),
    (r"^multi_modal_projector\.linear_1", "tower.projector.up"),
    (r"^multi_modal_projector\.linear_2", "tower.projector.down"),
    (r"^vision_tower\.(encoder\.)?", "tower."),
    (r"embeddings\.class_embedding", "embedding.first"),
    (r"embeddings\.patch_embedding", "embedding.patch"),
    (r"embeddings\.position_embedding\.weight", "embedding.position"),
    (r"pre_layrnorm", "inputNorm"),
    (r"\b(layers|h)\.", "blocks."),
    (r"\b(self_attn|attention|attn)\.(o_proj|out_proj|dense|c_proj)", "output"),
    (r"\b(self_attn|attention|attn|mlp)\.", ""),
    (r"q_proj", "query"),
    (r"[kv]_proj", "keyValue"),
    (r"q_norm", "queryNorm"),
    (r"k_norm", "keyNorm"),
    (r"input_layernorm|ln_1|layer_norm1", "attentionNorm"),
    (r"post_attention_layernorm|pre_feedforward_layernorm|ln_2|layer_norm2", "feedForwardNorm"),
    (r"post_feedforward_layernorm", "feedForwardUpdateNorm"),
    (r"gate_proj|dense_h_to_4h|c_fc|fc1", "up"),
    (r"up_proj", "gate"),
    (r"down_proj|dense_4h_to_h|c_proj|fc2", "down"),
]


def is_tied(model: transformers.PreTrainedModel) -> bool:
    return model.get_input_embeddings().weight is model.get_output_embeddings().weight


def places_of(model: transformers.PreTrainedModel) -> Tensors:
    """Each of the engine's tensors, as indices into the model's parameters laid end to end."""
    pieces: dict[str, list[Tensor]] = defaultdict(list)
    start = 0
    # Every family makes its keys' matrix before its values'.
    for name, parameter in model.named_parameters():
        places = torch.arange(start, start + parameter.numel()).view(parameter.shape)
        start += parameter.numel()
        if "gemma" in model.config.model_type:
            name = name.replace("post_attention_layernorm", "attentionUpdateNorm")
        for pattern, replacement in RENAMINGS:
            name = re.sub(pattern, replacement, name)
        if model.config.model_type == "gpt2" and name.startswith("blocks."):
            places = places.t()
        if "query_key_value" in name:
            places = places.unflatten(0, (model.config.num_attention_heads, 3, -1)).transpose(0, 1).flatten(0, 2)
        if fused := re.search("query_key_value|c_attn", name):
            pieces[name.replace(fused[0], "query")].append(places[: len(places) // 3])
            name, places = name.replace(fused[0], "keyValue"), places[len(places) // 3 :]
        pieces["head.weight" if name == "embedding.token" and is_tied(model) else name].append(places)
    return {name: torch.cat(parts) for name, parts in pieces.items()}


def is_projector(name: str) -> bool:
    return name.startswith(("tower.projector.", "tower.newline"))


class Run:
    """The tensors that the engine's options train, from which the model's parameters are made. Adapters are those of
    LoRA (Hu et al., 2021), and are patterned."""

    def __init__(self, model: transformers.PreTrainedModel, options: Settings) -> None:
        self.model = model
        self.options = options
        self.places = places_of(model)
        self.stored = torch.nn.utils.parameters_to_vector(model.parameters()).detach()
        self.trained = {name: self.stored[places] for name, places in self.places.items() if self.trains(name)}
        if options["trains"] == "adapters":
            for name, places in self.places.items():
                if name.startswith("blocks.") and places.dim() == 2:
                    self.trained[f"{name}.down"] = patterned(f"{name}.down", options["rank"], places.shape[1])
                    self.trained[f"{name}.up"] = patterned(f"{name}.up", places.shape[0], options["rank"])
        for tensor in self.trained.values():
            tensor.requires_grad_()

    def trains(self, name: str) -> bool:
        if is_projector(name):
            return True
        return self.options["trains"] == "whole" and not (self.options.get("freezesTower") and "tower." in name)

    def adapted(self) -> Tensors:
        """The matrices that have adapters, with those merged in."""
        return {
            name: self.stored[places]
            + self.options["alpha"] / self.options["rank"] * self.trained[f"{name}.up"] @ self.trained[f"{name}.down"]
            for name, places in self.places.items()
            if f"{name}.up" in self.trained
        }

    def differentiate(self, loss_of: Callable[[], Tensor], dtype: torch.dtype = torch.float64) -> tuple[float, Tensors]:
        """`loss_of` runs the model. Returns the loss, and the gradients of the trained tensors that it reaches."""
        moving = {name: tensor for name, tensor in self.trained.items() if name in self.places} | self.adapted()
        values = self.stored.clone()
        for name, tensor in moving.items():
            values[self.places[name]] = tensor.detach()
        parameters = dict(self.model.requires_grad_().named_parameters())
        torch.nn.utils.vector_to_parameters(values.to(dtype), parameters.values())
        loss = loss_of()
        # The engine's own tensors, such as a learnt ratio, reach the loss directly.
        own = {name: tensor for name, tensor in self.trained.items() if name.startswith("reducer.")}
        found = gradients_of(loss, parameters | own)
        slopes = torch.cat([found.get(name, torch.zeros_like(each)).flatten() for name, each in parameters.items()])
        used = torch.cat([torch.full([each.numel()], name in found) for name, each in parameters.items()])
        linear = [(moving[name] * slopes[self.places[name]]).sum() for name in moving if used[self.places[name]].any()]
        reached = gradients_of(torch.stack(linear).sum(), self.trained)
        return loss.item(), reached | {name: found[name] for name in own if name in found}

    def bf16_error(self, loss_of: Callable[[], Tensor], exact: Tensors) -> float:
        """The largest relative error of a gradient, when PyTorch itself runs the model in bf16."""
        _, rounded = self.differentiate(loss_of, torch.bfloat16)
        return round(max(float((rounded[name] - each).norm() / each.norm()) for name, each in exact.items()), 3)
