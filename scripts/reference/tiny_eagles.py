"""Writes test/fixtures/eagles: random drafts for tiny-llama in EAGLE's layout, and EAGLE-2's trees for them."""

import json
import shutil
from typing import Any

import torch
import transformers
from safetensors.torch import save_file

from folders import FIXTURES, REFERENCE, write_cases

EAGLES = FIXTURES / "eagles"
PROMPT = [(11 * index * index + 5) % 300 for index in range(9)]
WIDTH, DEPTH, NODES = 3, 3, 14
ROUNDS = 4
CONFIG = {
    "architectures": ["LlamaForCausalLM"],
    "model_type": "llama",
    "vocab_size": 303,
    "hidden_size": 32,
    "intermediate_size": 24,
    "num_attention_heads": 2,
    "num_hidden_layers": 1,
    "rms_norm_eps": 0.01,
}
# By the file that holds the weights.
VARIANTS: dict[str, dict[str, Any]] = {
    "pytorch_model.bin": {},
    "model.safetensors": {
        "model_type": "qwen2",
        "num_hidden_layers": 2,
        "num_key_value_heads": 1,
        "rope_theta": 50.0,
        "qkv_bias": True,
        "bias": False,
    },
}


class Eagle:
    """`fc` joins a token's embedding and the feature before it. No norm comes before the layers, or after them."""

    def __init__(self, settings: dict[str, Any], embedding: torch.nn.Module) -> None:
        sizes = {"num_key_value_heads": settings["num_attention_heads"], **settings}
        self.stack = transformers.AutoModel.from_config(transformers.AutoConfig.for_model(**sizes))
        self.stack.layers[0].input_layernorm = self.stack.norm = torch.nn.Identity()
        fc = torch.nn.Linear(2 * settings["hidden_size"], settings["hidden_size"], settings.get("bias", True))
        self.parts = torch.nn.ModuleDict({"embed_tokens": embedding, "layers": self.stack.layers, "fc": fc})
        # With no norm on the way round, larger weights would make the features, and their rounding, grow at each level.
        for name, tensor in self.parts.named_parameters():
            if name != "embed_tokens.weight":
                tensor.copy_((float("norm" in name) + 0.12 * torch.randn_like(tensor)).half())

    def __call__(self, tokens: list[int], features: torch.Tensor) -> torch.Tensor:
        fused = self.parts.fc(torch.cat([self.parts.embed_tokens(torch.tensor(tokens)), features], -1))
        guessed: torch.Tensor = self.stack(inputs_embeds=fused[None]).last_hidden_state[0, -1:]
        return guessed


def tree_after(model: transformers.LlamaForCausalLM, draft: Eagle, tokens: list[int]) -> dict[str, float]:
    """The likelihood of each path that is kept. Every node runs its whole path again, with no cache or mask."""
    frontier: list[tuple[float, list[int], torch.Tensor]]
    frontier = [(1.0, [], model.model(torch.tensor([tokens[:-1]])).last_hidden_state[0])]
    nodes = []
    for _ in range(DEPTH + 1):
        level = []
        for likelihood, path, features in frontier:
            guessed = draft(tokens[1:] + path, features)
            shares, children = model.lm_head(guessed[0]).softmax(-1).topk(WIDTH)
            for share, child in zip(shares.tolist(), children.tolist(), strict=True):
                level.append((likelihood * share, [*path, child], torch.cat([features, guessed])))
        nodes += level
        frontier = sorted(level, key=lambda node: -node[0])[:WIDTH]
    kept = sorted(nodes, key=lambda node: -node[0])[: NODES - 1]
    return {" ".join(map(str, path)): likelihood for likelihood, path, _ in kept}


def save(draft: Eagle, file: str, settings: dict[str, Any]) -> str:
    folder = EAGLES / ("pickled" if file.endswith(".bin") else "qwen2")
    folder.mkdir(parents=True)
    (folder / "config.json").write_text(json.dumps(settings, indent=2) + "\n")
    state = draft.parts.state_dict()
    state.update({name: each.float() for name, each in state.items()})
    if file.endswith(".safetensors"):
        save_file({name: each.half() for name, each in state.items() if "embed" not in name}, folder / file)
        return folder.name
    # Some trainers leave their tensors as views of one storage.
    shared = [name for name in state if "mlp" in name]
    flat = torch.cat([state[name].flatten() for name in shared]).half()
    for name, piece in zip(shared, flat.split([state[name].numel() for name in shared]), strict=True):
        state[name] = piece.view(state[name].shape)
    state["embed_tokens.weight"] = state["embed_tokens.weight"].bfloat16()
    state["fc.bias"] = torch.nn.Parameter(state["fc.bias"])
    state["layers.0.self_attn.rotary_emb.inv_freq"] = draft.stack.rotary_emb.inv_freq
    torch.save(state, folder / file)
    return folder.name


def main() -> None:
    torch.set_grad_enabled(False)
    torch.manual_seed(0)
    shutil.rmtree(EAGLES, ignore_errors=True)
    model = transformers.AutoModelForCausalLM.from_pretrained(FIXTURES / "decoders" / "tiny-llama").double()
    tokens = list(PROMPT)
    for _ in range(ROUNDS):
        tokens.append(int(model(torch.tensor([tokens])).logits[0, -1].argmax()))
    cases: list[dict[str, object]] = []
    for file, changes in VARIANTS.items():
        draft = Eagle(CONFIG | changes, model.model.embed_tokens)
        draft.parts.double()
        trees = [tree_after(model, draft, tokens[: len(PROMPT) + 1 + index]) for index in range(ROUNDS)]
        settings = {"width": WIDTH, "depth": DEPTH, "nodes": NODES}
        cases.append(
            {"name": save(draft, file, CONFIG | changes), "prompt": PROMPT, "settings": settings, "trees": trees}
        )
    write_cases(REFERENCE / "eagles.json", cases)


if __name__ == "__main__":
    main()
