"""Writes the test bed's LLaVA as it is before training: its CLIP's vision tower, and a random Llama."""

import json
import sys
from pathlib import Path

import torch
import transformers
from tokenizers import Tokenizer, decoders, models, pre_tokenizers

from scene_clip import DEVIATION, Job

START, END, MARKER = "<s>", "</s>", "<image>"
LANGUAGE = {
    **{"model_type": "llama", "hidden_size": 64, "intermediate_size": 128, "num_hidden_layers": 12},
    **{"num_attention_heads": 2, "max_position_embeddings": 512, "rope_theta": 1e6},
}
# An empty answer leaves no trace, so a chat can end its opening at the image.
TEMPLATE = (
    "<s>{% for message in messages %}"
    "{% for part in message.content %}"
    "{% if part.type == 'image' %}<image>"
    "{% elif message.role == 'user' %}{{ part.text }}"
    "{% elif part.text %} : {{ part.text }}</s>{% endif %}"
    "{% endfor %}{% endfor %}"
    "{% if add_generation_prompt %} :{% endif %}"
)


def word_tokenizer(words: list[str]) -> Tokenizer:
    """A byte-level BPE that has whole words alone."""
    tokens = [START, END, MARKER, "Ġ:", *(f"Ġ{word}" if word.isalnum() else word for word in words)]
    tokenizer = Tokenizer(models.BPE({token: index for index, token in enumerate(tokens)}, [], ignore_merges=True))
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=True)
    tokenizer.decoder = decoders.ByteLevel()
    return tokenizer


def make_processor(job: Job) -> transformers.LlavaProcessor:
    tokenizer = transformers.TokenizersBackend(
        tokenizer_object=word_tokenizer(job["words"]),
        bos_token=START,
        eos_token=END,
        extra_special_tokens={"image_token": MARKER},
    )
    side = job["side"]
    images = transformers.CLIPImageProcessorPil(
        size={"shortest_edge": side},
        crop_size={"height": side, "width": side},
        image_mean=[job["grey"] / 255] * 3,
        image_std=[DEVIATION] * 3,
    )
    return transformers.LlavaProcessor(
        images, tokenizer, job["patch"], "default", chat_template=TEMPLATE, num_additional_image_tokens=1
    )


def make_model(job: Job, tokenizer: transformers.TokenizersBackend) -> transformers.LlavaForConditionalGeneration:
    clip = transformers.CLIPModel.from_pretrained(job["clip"])
    ends = {"bos_token_id": tokenizer.bos_token_id, "eos_token_id": tokenizer.eos_token_id}
    config = transformers.LlavaConfig(
        text_config={**LANGUAGE, **ends, "vocab_size": len(tokenizer)},
        vision_config=clip.config.vision_config,
        image_token_index=tokenizer.convert_tokens_to_ids(MARKER),
        image_seq_length=(job["side"] // job["patch"]) ** 2,
    )
    model = transformers.LlavaForConditionalGeneration(config)
    model.model.vision_tower.load_state_dict(clip.vision_model.state_dict())
    # The usual deviation of 0.02 suits a model fifty times as wide.
    for name, parameter in model.named_parameters():
        if parameter.dim() == 2 and "vision_tower" not in name:
            deviation = 1 if "embed_tokens" in name else parameter.shape[1] ** -0.5
            torch.nn.init.normal_(parameter, std=deviation * (0.2 if "o_proj" in name or "down_proj" in name else 1))
    return model


def main() -> None:
    job = json.loads(Path(sys.argv[1]).read_text())
    torch.manual_seed(0)
    processor = make_processor(job)
    make_model(job, processor.tokenizer).save_pretrained(job["out"])
    processor.save_pretrained(job["out"])


if __name__ == "__main__":
    main()
