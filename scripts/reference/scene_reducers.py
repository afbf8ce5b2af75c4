"""The plain reducers on the test bed's model, beside oracles that know which patches the objects cover."""

import base64
import io
import json
import random
import sys
from pathlib import Path
from typing import Any

import torch
import transformers
from PIL import Image

import visual_methods
from llava_parts import Llava, Prompt
from visual_methods import Outcome, before_the_model, inside_the_model, others


def oracles(llava: Llava, prompt: Prompt, objects: list[int], keep: int) -> dict[str, Outcome]:
    """They fill the budget with empty patches. The first closes the gaps, as the reducers before the model do."""
    patches = len(prompt.embeddings)
    kept = objects + random.sample(others(patches, objects), keep - len(objects))
    rows = llava.sequence(prompt).rows
    return {
        "every patch": inside_the_model(llava, prompt, rows, 0, list(range(patches))),
        "oracle, before the model": before_the_model(llava, prompt, {patch: patch for patch in kept}),
        "oracle, with positions kept": inside_the_model(llava, prompt, rows, 0, kept),
    }


def reduce(llava: Llava, prompt: Prompt, spec: dict[str, Any], clip: transformers.CLIPModel) -> Outcome:
    extras: dict[str, dict[str, Any]] = {
        "dcp": {"clip": clip, "words": spec["words"], "tail": 2},
        "textscythe": {"words": spec["words"]},
        "gsop": {"skips": spec["skips"]},
    }
    method = getattr(visual_methods, spec["name"])
    outcome: Outcome = method(llava, prompt, spec["keep"], **extras.get(spec["name"], {}), **spec["settings"])
    return outcome


def main() -> None:
    job = json.loads(Path(sys.argv[1]).read_text())
    torch.set_num_threads(1)
    random.seed(0)
    # Near ties are common among empty patches, and here they are no reason to stop.
    visual_methods.MARGIN = float("nan")
    llava, plain = Llava(Path(job["dense"])), Llava(Path(job["plain"]))
    processor = transformers.AutoProcessor.from_pretrained(job["dense"], backend="pil")
    clip = transformers.CLIPModel.from_pretrained(job["clip"], dtype=torch.float64, attn_implementation="eager")
    clip.requires_grad_(False)
    patches = list(range(llava.tile_patches))
    results = []
    for case in job["cases"]:
        image = Image.open(io.BytesIO(base64.b64decode(case["image"])))
        picture = (processor.image_processor(image, return_tensors="pt")["pixel_values"], patches)
        answer = processor.tokenizer(case["answer"])["input_ids"]
        parts = [picture if token == processor.image_token_id else token for token in case["prompt"]]
        prompt = llava.prompt(parts, answer)
        earlier = oracles(plain, plain.prompt(parts, answer), case["objects"], job["keep"])
        outcomes = {f"{name}, without thinned training": outcome for name, outcome in earlier.items()}
        outcomes |= oracles(llava, prompt, case["objects"], job["keep"])
        outcomes |= {name: reduce(llava, prompt, spec, clip) for name, spec in case["reducers"].items()}
        results.append(
            {
                name: {
                    "right": outcome.logits.argmax(1).tolist() == [*answer, processor.tokenizer.eos_token_id],
                    "fates": [outcome.owners.get(patch, -1) for patch in patches],
                }
                for name, outcome in outcomes.items()
            }
        )
    Path(job["out"]).write_text(json.dumps(results))


if __name__ == "__main__":
    main()
