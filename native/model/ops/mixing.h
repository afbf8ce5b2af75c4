// Operations that weigh rows. Only a sweep of every sequence may pass them.
#pragma once

#include "model/pass.h"

namespace skiplane {

Var scaleBy(const Pass& pass, const Var& input, float factor);

// `weights` is F32 [the input's sequences, 1].
Var scaleSequences(const Pass& pass, const Var& input, const Var& weights);

// Of each of a few short F32 rows.
Var softmax(const Pass& pass, const Var& logits);

}  // namespace skiplane
