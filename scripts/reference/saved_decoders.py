"""For `npm run reproduce -- fine-tune`: what `transformers` makes of each folder that Skiplane saved. Prints the
cases as JSON."""

import json
import sys
from pathlib import Path
from typing import Any

import torch
import transformers
from safetensors.torch import save_file

from llava_checkpoints import Peer

Json = dict[str, Any]


def load(folder: Path) -> transformers.PreTrainedModel:
    """As a user would, in the type that the folder states. Every tensor must find its place."""
    sees = "vision_config" in json.loads((folder / "config.json").read_text())
    loader = transformers.AutoModelForImageTextToText if sees else transformers.AutoModelForCausalLM
    model, report = loader.from_pretrained(folder, attn_implementation="eager", output_loading_info=True)
    if any(report.values()) or model.dtype != torch.float32:
        raise SystemExit(f"{folder} loads in {model.dtype} with {report}")
    return model


def answer(saved: Json, job: Json, file: Path) -> Json:
    folder = Path(saved["folder"])
    model = load(folder)
    if "messages" in saved:
        seen = Peer(folder).answer(saved["messages"], folder)
        save_file({"logits": seen.logits}, file)
        return {"messages": saved["messages"], "rows": len(seen.prompt), "tokens": seen.tokens}
    tokens = torch.tensor([saved["tokens"]])
    logits = {name: model.to(getattr(torch, name))(input_ids=tokens).logits[0] for name in ("float32", "float64")}
    save_file({name: values.float().contiguous() for name, values in logits.items()}, file)
    if "ids" not in saved:
        return {}
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    if tokenizer.chat_template:
        chat = tokenizer.apply_chat_template(job["chat"], add_generation_prompt=True, return_dict=True)
    else:
        chat = tokenizer(job["chat"][0]["content"])
    return {"ids": tokenizer(job["texts"])["input_ids"], "chat": chat["input_ids"]}


def main() -> None:
    path = Path(sys.argv[1])
    job = json.loads(path.read_text())
    torch.set_grad_enabled(False)
    files = [path.with_name(f"{number}.safetensors") for number in range(len(job["saved"]))]
    pairs = zip(job["saved"], files, strict=True)
    print(json.dumps([{**answer(saved, job, file), "file": str(file)} for saved, file in pairs]))


if __name__ == "__main__":
    main()
