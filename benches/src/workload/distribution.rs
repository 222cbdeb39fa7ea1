//! How keys are chosen.

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rand_distr::Zipf;

/// YCSB's skew.
const THETA: f64 = 0.99;
const GOLDEN_RATIO: f64 = 1.618_033_988_749_895;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Distribution {
    /// Every key is as likely as any other
    Uniform,
    /// A few keys, scattered among the others, get most requests
    Zipfian,
    /// The newest keys get most requests
    Latest,
}

pub struct Chooser {
    distribution: Distribution,
    loaded: u64,
    ranks: Zipf<f64>,
    stride: u64,
    random: SmallRng,
}

impl Chooser {
    pub fn new(distribution: Distribution, loaded: u64) -> Self {
        let ranks = Zipf::new(loaded as f64, THETA).expect("there is at least one key");
        Self { distribution, loaded, ranks, stride: scattering_stride(loaded), random: fresh_random() }
    }

    pub fn fork(&self) -> Self {
        Self { random: fresh_random(), ..*self }
    }

    /// A key number below `existing`, which is no less than the number of keys loaded.
    pub fn choose(&mut self, existing: u64) -> u64 {
        match self.distribution {
            Distribution::Uniform => self.random.random_range(0..existing),
            Distribution::Zipfian => {
                (u128::from(self.rank()) * u128::from(self.stride) % u128::from(self.loaded)) as u64
            }
            Distribution::Latest => existing - self.rank(),
        }
    }

    /// From 1, the most popular, to the number of keys loaded.
    fn rank(&mut self) -> u64 {
        (self.random.sample(self.ranks) as u64).clamp(1, self.loaded)
    }
}

fn fresh_random() -> SmallRng {
    SmallRng::seed_from_u64(fastrand::u64(..))
}

/// Steps of this size visit every key once, and any few of them in a row land far apart. A hash
/// would leave a third of the keys unvisited.
fn scattering_stride(keys: u64) -> u64 {
    let mut stride = (keys as f64 / GOLDEN_RATIO) as u64;
    while greatest_common_divisor(stride, keys) != 1 {
        stride += 1;
    }
    stride
}

fn greatest_common_divisor(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { greatest_common_divisor(b, a % b) }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DRAWS: usize = 200_000;

    /// Keys with their shares of the draws, the most popular first.
    fn shares(distribution: Distribution, loaded: u64, existing: u64) -> Vec<(usize, f64)> {
        let (mut chooser, mut shares) = (Chooser::new(distribution, loaded), vec![0.0; existing as usize]);
        (0..DRAWS).for_each(|_| shares[chooser.choose(existing) as usize] += 1.0 / DRAWS as f64);
        let mut shares: Vec<_> = shares.into_iter().enumerate().collect();
        shares.sort_by(|a, b| b.1.total_cmp(&a.1));
        shares
    }

    #[test]
    fn uniform_choices_cover_loaded_and_inserted_keys_evenly() {
        assert!(shares(Distribution::Uniform, 5, 10).iter().all(|(_, share)| (share - 0.1).abs() < 0.01));
    }

    #[test]
    fn zipfian_choices_follow_the_law_reach_every_key_and_are_scattered() {
        let shares = shares(Distribution::Zipfian, 100, 100);
        let weight = |rank: usize| (rank as f64).powf(-THETA);
        let total: f64 = (1..=100).map(weight).sum();
        for (rank, (_, share)) in (1..).zip(&shares) {
            assert!(*share > 0.0 && (share - weight(rank) / total).abs() < 0.01, "{rank}: {share}");
        }
        assert!(shares[..4].windows(2).all(|pair| pair[0].0.abs_diff(pair[1].0) > 10), "{shares:?}");
    }

    #[test]
    fn latest_choices_follow_the_inserts() {
        let favourites: Vec<_> =
            shares(Distribution::Latest, 100, 150)[..3].iter().map(|key| key.0).collect();
        assert_eq!(favourites, [149, 148, 147]);
    }

    #[test]
    fn one_key_is_enough() {
        for distribution in [Distribution::Uniform, Distribution::Zipfian, Distribution::Latest] {
            assert_eq!(Chooser::new(distribution, 1).choose(1), 0);
        }
    }
}
