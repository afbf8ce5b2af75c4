// Comparing answers with labels, and with each other.

import { DEFAULT_TOLERANCE } from "../calibration/methods.js";
import type { Model } from "../model/model.js";
import { mean } from "../statistics.js";

type Answer = { label: string };

/** For regression: how far apart two values may be and count as the same answer. */
export function toleranceOf(model: Model): number {
  return model.calibration?.tolerance ?? DEFAULT_TOLERANCE;
}

/** Whether two predictions or labelled rows have the same class, or values within the tolerance. */
export function isSameAnswer(model: Model, a: Answer, b: Answer): boolean {
  return model.isRegression ? Math.abs(Number(a.label) - Number(b.label)) <= toleranceOf(model) : a.label === b.label;
}

export function shareOfSameAnswers(model: Model, a: readonly Answer[], b: readonly Answer[]): number {
  return a.filter((answer, row) => isSameAnswer(model, answer, b[row])).length / a.length;
}

export interface RegressionScores {
  /** Correlations with the labels. NaN if either side is constant. */
  pearson: number;
  spearman: number;
  /** The root of the mean squared error. */
  rmse: number;
}

function correlation(a: readonly number[], b: readonly number[]): number {
  if ([a, b].some((values) => values.every((value) => value === values[0]))) return Number.NaN;
  const covariance = (x: readonly number[], y: readonly number[]): number => {
    const [meanX, meanY] = [mean(x), mean(y)];
    return mean(x.map((value, row) => (value - meanX) * (y[row] - meanY)));
  };
  return covariance(a, b) / Math.sqrt(covariance(a, a) * covariance(b, b));
}

/** Equal values share the mean of their ranks. */
export function ranks(values: readonly number[]): number[] {
  const first = new Map<number, number>();
  const last = new Map<number, number>();
  for (const [rank, value] of values.toSorted((a, b) => a - b).entries()) {
    if (!first.has(value)) first.set(value, rank);
    last.set(value, rank);
  }
  return values.map((value) => ((first.get(value) as number) + (last.get(value) as number)) / 2);
}

export function regressionScores(predicted: readonly number[], actual: readonly number[]): RegressionScores {
  return {
    pearson: correlation(predicted, actual),
    spearman: correlation(ranks(predicted), ranks(actual)),
    rmse: Math.sqrt(mean(predicted.map((value, row) => (value - actual[row]) ** 2))),
  };
}
