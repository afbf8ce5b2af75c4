"""Writes HiDivDrop's layer measures for a tiny LLaVA, from the states and the attention of `transformers`' layers."""

import json

import torch
import transformers
from torch import Tensor
from torch.nn.functional import cosine_similarity

from folders import FIXTURES, REFERENCE, write_cases
from tiny_tuning import WORDS
from tuning_parts import Chat, Sheet, load

FOLDER = "llavas/llava"
CHAT = Chat.of(WORDS, 3, "wide", 5)
PROBES = [{"inject": 1, "exit": 4, "window": 2, "top": 5}, {"inject": 2, "exit": 3, "window": 1, "top": 99}]


def grey_patches(model: transformers.PreTrainedModel) -> Tensor:
    settings = json.loads((FIXTURES / FOLDER / "preprocessor_config.json").read_text())
    mean, deviation = (torch.tensor(settings[key]).double() for key in ("image_mean", "image_std"))
    side = settings["crop_size"]["height"]
    pixels = ((128 / 255 - mean) / deviation)[None, :, None, None].expand(1, 3, side, side)
    rows: Tensor = model.get_image_features(pixel_values=pixels).pooler_output[0]
    return rows


def read(
    model: transformers.PreTrainedModel, rows: Tensor, is_patch: Tensor, window: range
) -> tuple[list[Tensor], dict[int, Tensor]]:
    """Each layer's output, after the input; and by layer the last row's attention, [heads, patches]."""
    language = model.model.language_model
    states, attention = [rows], {}
    for number, layer in enumerate(language.layers, 1):
        alive = (~is_patch | (number in window)).nonzero()[:, 0]
        mask = torch.where(alive[:, None] >= alive[None], 0, -1e30).double()[None, None]
        given = {"attention_mask": mask, "position_embeddings": language.rotary_emb(rows, alive[None])}
        entering = states[-1][alive][None]
        states.append(states[-1].index_put([alive], layer(entering, **given)[0]))
        if number in window:
            seen = layer.self_attn(layer.input_layernorm(entering), **given)[1][0, :, -1, is_patch]
            attention[number] = seen / seen.sum(1, keepdim=True)
    return states, attention


def case_of(model: transformers.PreTrainedModel, probe: dict[str, int]) -> dict[str, object]:
    sheet = Sheet.of(model, FOLDER, CHAT)
    patches = sheet.is_patch
    text = torch.arange(len(patches)) > patches.nonzero().max()
    window = range(probe["inject"], probe["exit"] + 1)
    states, attention = read(model, sheet.rows, patches, window)
    grey, _ = read(model, sheet.rows.index_put([patches], grey_patches(model)), patches, window)

    def likeness(a: Tensor, b: Tensor, rows: Tensor) -> float:
        return float(cosine_similarity(a[rows], b[rows]).mean())

    def ilvas(layer: int) -> float | None:
        if layer not in window or layer + probe["window"] not in window:
            return None
        best = attention[layer].mean(0).argsort(descending=True)[: probe["top"]]
        return likeness(attention[layer].T, attention[layer + probe["window"]].T, best)

    layers = range(1, len(states))
    measures = {
        "visual": [likeness(states[each - 1], states[each], patches) if each in window else None for each in layers],
        "text": [likeness(states[each - 1], states[each], text) for each in layers],
        "cross": [1 - likeness(states[each], grey[each], text) for each in layers],
        "ilvas": [ilvas(each) for each in layers],
    }
    return {"folder": FOLDER, "chats": [CHAT.stored()], "probe": probe, "measures": measures}


def main() -> None:
    torch.set_num_threads(1)
    model = load(FOLDER)
    with torch.no_grad():
        write_cases(REFERENCE / "layer-measures.json", [case_of(model, probe) for probe in PROBES])


if __name__ == "__main__":
    main()
