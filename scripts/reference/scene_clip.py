"""Trains the test bed's CLIP, which stands in for a downloaded one. scripts/reproduce/scenes/ writes the job."""

import json
import math
import random
import sys
from pathlib import Path
from typing import Any

import torch
import transformers
from tokenizers import Tokenizer, decoders, models, normalizers, pre_tokenizers
from torch import Tensor
from torch.nn.functional import affine_grid, cross_entropy, grid_sample, normalize

Job = dict[str, Any]
UNKNOWN, START, END = "<unk>", "<|startoftext|>", "<|endoftext|>"
VISION = {"hidden_size": 96, "intermediate_size": 192, "num_hidden_layers": 4, "num_attention_heads": 3}
TEXT = {"hidden_size": 48, "intermediate_size": 96, "num_hidden_layers": 2, "num_attention_heads": 2}
DEVIATION = 0.4
BATCH = 48
RATE = 2e-3
# Of the 144 patches, a step reads only this many, but for the last steps.
SAMPLED_PATCHES = 22
WHOLE_STEPS = 60


def word_tokenizer(tokens: list[str]) -> Tokenizer:
    tokenizer = Tokenizer(models.WordPiece({token: index for index, token in enumerate(tokens)}, unk_token=UNKNOWN))
    tokenizer.normalizer = normalizers.Lowercase()
    tokenizer.pre_tokenizer = pre_tokenizers.BertPreTokenizer()
    tokenizer.decoder = decoders.WordPiece()
    return tokenizer


def varied(images: Tensor, may_flip: Tensor) -> Tensor:
    """[n, 3, side, side], a little turned, stretched, moved and recoloured."""
    count = len(images)
    moves = torch.eye(2, 3) + 0.15 * (2 * torch.rand(count, 2, 3) - 1)
    moves[:, 0] *= torch.where(may_flip & (torch.rand(count) < 0.5), -1, 1)[:, None]
    moved = grid_sample(images, affine_grid(moves, list(images.shape), False), "bilinear", "border", False)
    strength = may_flip[:, None, None, None]
    gain = 1 + 0.2 * strength * torch.randn(count, 1, 1, 1)
    return moved * gain + strength * (0.15 * torch.randn(count, 1, 1, 1) + 0.05 * torch.randn(count, 3, 1, 1))


class Lessons:
    """Scenes as scenes.mjs lays them out, and their captions."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.tokens = [UNKNOWN, *job["words"], START, END]
        self.things = list(dict.fromkeys(job["things"]))
        side = job["sourceSide"]
        pixels = torch.frombuffer(bytearray(Path(job["pixels"]).read_bytes()), dtype=torch.uint8)
        self.images = (pixels.view(-1, side, side, 3).permute(0, 3, 1, 2).float() - job["grey"]) / (255 * DEVIATION)
        self.labels = torch.tensor([self.things.index(thing) for thing in job["labels"]])
        shares = torch.tensor([job["things"].count(thing) for thing in self.things])
        self.odds = (shares / self.labels.bincount())[self.labels]
        self.is_picture = torch.tensor([not thing.isdigit() for thing in self.things])
        self.across = job["side"] // job["patch"]
        self.phrases = self.encode([[thing, place] for thing in self.things for place in job["places"]])

    def encode(self, texts: list[list[str]]) -> Tensor:
        longest = max(map(len, texts))
        padded = [[START, *words, *[END] * (1 + longest - len(words))] for words in texts]
        return torch.tensor([[self.tokens.index(word) for word in words] for words in padded])

    def caption(self, things: list[int], places: list[int]) -> list[str]:
        """Names one or two objects by thing, place or both, among stray words."""
        words: list[str] = []
        for thing, place in list(zip(things, places, strict=True))[: random.randint(1, 2)]:
            names = [self.things[thing], self.job["places"][place]]
            words += random.choice([names, names, names[:1], names[1:]])
        strays = [word for word in self.job["words"] if word not in self.things + self.job["places"]]
        for word in random.sample(strays, random.choice([0, 0, 2, 4])):
            words.insert(random.randint(0, len(words)), word)
        return words

    def batch(self, embedding: torch.nn.Module) -> tuple[Tensor, Tensor, Tensor]:
        """The patches' embeddings [scenes, patches, width], each one's phrase or -1, and the captions."""
        most = self.job["mostObjects"]
        counts = torch.randint(1, most + 1, (BATCH,))
        is_used = torch.arange(most) < counts[:, None]
        scenes, places = is_used.nonzero()[:, :1], torch.rand(BATCH, 9).argsort()[:, :most][is_used]
        sources = self.odds.multinomial(len(places), replacement=True)
        things = self.labels[sources]
        top, left = (4 * third + 2 * torch.randint(2, places.shape) for third in (places // 3, places % 3))
        covered = (top * self.across + left)[:, None] + torch.tensor([0, 1, self.across, self.across + 1])
        objects = embedding(varied(self.images[sources], self.is_picture[things])).flatten(2).mT
        # Grey is zero, and the embedding has no bias.
        patches = objects.new_zeros(BATCH, self.across**2, objects.shape[2]).index_put((scenes, covered), objects)
        phrases = torch.full(patches.shape[:2], -1).index_put((scenes, covered), (9 * things + places)[:, None])
        pairs = zip(things.split(counts.tolist()), places.split(counts.tolist()), strict=True)
        return patches, phrases, self.encode([self.caption(own.tolist(), at.tolist()) for own, at in pairs])


def new_clip(lessons: Lessons) -> transformers.CLIPModel:
    size, job = len(lessons.tokens), lessons.job
    text = {**TEXT, "vocab_size": size, "bos_token_id": size - 2, "eos_token_id": size - 1, "pad_token_id": size - 1}
    vision = {**VISION, "image_size": job["side"], "patch_size": job["patch"]}
    clip = transformers.CLIPModel(transformers.CLIPConfig(text_config=text, vision_config=vision, projection_dim=48))
    width, lines = VISION["hidden_size"], torch.arange(lessons.across)

    def codes(line: Tensor) -> Tensor:
        return torch.randn(lessons.across, lessons.across, width)[line[:, None], line].flatten(0, 1)

    # Near patches start with like positions, and like rows attend to each other (Trockman and Kolter 2023).
    with torch.no_grad():
        positions = codes(lines // 4) + codes(lines // 2) + 0.5 * codes(lines % 2)
        clip.vision_model.embeddings.position_embedding.weight[1:] = 0.4 * positions
        for layer in clip.vision_model.encoder.layers:
            layer.self_attn.q_proj.weight.normal_(std=width**-0.5)
            layer.self_attn.k_proj.weight.copy_(layer.self_attn.q_proj.weight)
    return clip


def losses(clip: transformers.CLIPModel, lessons: Lessons, sampled: int) -> tuple[Tensor, Tensor]:
    """CLIP's own, and one that matches each object's patches, at the layer that LLaVA reads, with its phrase."""
    tower = clip.vision_model
    patches, phrases, captions = lessons.batch(tower.embeddings.patch_embedding)
    positions = tower.embeddings.position_embedding.weight
    read = ((phrases >= 0) + torch.rand(phrases.shape)).topk(sampled).indices
    rows = (patches + positions[1:]).take_along_dim(read[..., None], 1)
    is_empty = phrases.gather(1, read) < 0
    # An empty patch that is read gets the attention of those that it stands for.
    weights = ((phrases < 0).sum(1) / is_empty.sum(1)).log()[:, None] * is_empty
    bias = torch.nn.functional.pad(weights, (1, 0))[:, None, None]
    first = (tower.embeddings.class_embedding + positions[0]).expand(BATCH, 1, -1)
    rows = tower.pre_layrnorm(torch.cat([first, rows], 1))
    for layer in tower.encoder.layers:
        features, rows = rows, layer(rows, bias)

    def likeness(seen: Tensor, texts: Tensor) -> Tensor:
        said = clip.text_projection(clip.text_model(texts).pooler_output)
        return (
            normalize(clip.visual_projection(tower.post_layernorm(seen))) @ normalize(said).T * clip.logit_scale.exp()
        )

    logits, own = likeness(rows[:, 0], captions), torch.arange(BATCH)
    by_patch = likeness(features[:, 1:][~is_empty], lessons.phrases)
    whole = (cross_entropy(logits, own) + cross_entropy(logits.T, own)) / 2
    return whole, cross_entropy(by_patch, phrases.gather(1, read)[~is_empty])


def main() -> None:
    job = json.loads(Path(sys.argv[1]).read_text())
    torch.set_num_threads(1)
    torch.manual_seed(0)
    random.seed(0)
    lessons = Lessons(job)
    clip, steps = new_clip(lessons), job["steps"]
    decays = {name: 0.1 * ("proj" in name or "fc" in name or "patch" in name) for name, _ in clip.named_parameters()}
    groups = [
        {"params": [each for name, each in clip.named_parameters() if decays[name] == decay], "weight_decay": decay}
        for decay in (0, 0.1)
    ]
    optimizer = torch.optim.AdamW(groups, RATE, betas=(0.9, 0.98), fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 1) / 100, 0.51 + 0.5 * math.cos(math.pi * step / steps))
    )
    for step in range(steps):
        whole, by_patch = losses(clip, lessons, SAMPLED_PATCHES if step < steps - WHOLE_STEPS else lessons.across**2)
        optimizer.zero_grad()
        (0.5 * whole + by_patch).backward()
        torch.nn.utils.clip_grad_norm_(clip.parameters(), 1)
        optimizer.step()
        schedule.step()
        if step % 250 == 0 or step == steps - 1:
            print(f"CLIP, step {step + 1} of {steps}: losses {whole.item():.2f} and {by_patch.item():.2f}", flush=True)
    clip.save_pretrained(job["out"])
    word_tokenizer(lessons.tokens).save(str(Path(job["out"]) / "tokenizer.json"))


if __name__ == "__main__":
    main()
