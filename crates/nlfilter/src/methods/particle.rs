//! The particle filter.

use model_file::ModelFile;
use particle::{
    AdaptiveFilter, ParticleFilter, ParticleSmoother, Proposal, Resampling, SeriesLikelihood,
};
use state_space::Series;

use super::{
    About, Engine, Limits, Method, MethodError, MethodOption, OptionKind, Outputs, Settings, Total,
    Warm,
};

pub(super) const METHODS: &[&dyn Method] = &[&Particle];

pub(super) const PARTICLES: MethodOption = MethodOption {
    name: "particles",
    placeholder: "N",
    help: "A fixed number of particles, or an ensemble's members [default: as many as are needed]",
    kind: OptionKind::Count,
};

pub(super) const SEED: MethodOption = MethodOption {
    name: "seed",
    placeholder: "S",
    help: "The seed of the random numbers [default: 0]",
    kind: OptionKind::Whole,
};

const PROPOSAL: MethodOption = MethodOption {
    name: "proposal",
    placeholder: "P",
    help: "A fixed proposal: bootstrap, guided, auxiliary, twisted or rao-blackwellised [default: the best]",
    kind: OptionKind::Word(&[
        "bootstrap",
        "guided",
        "auxiliary",
        "twisted",
        "rao-blackwellised",
    ]),
};

const RESAMPLING: MethodOption = MethodOption {
    name: "resampling",
    placeholder: "R",
    help: "How parents are drawn: systematic, stratified, residual or multinomial [default: systematic]",
    kind: OptionKind::Word(&["systematic", "stratified", "residual", "multinomial"]),
};

const EFFORT: MethodOption = MethodOption {
    name: "effort",
    placeholder: "F",
    help: "A multiple of the work that the particle filter may spend to reach its tolerance [default: 1]",
    kind: OptionKind::Positive,
};

struct Particle;

fn resampling(settings: &Settings) -> Resampling {
    match settings.word(&RESAMPLING) {
        Some("stratified") => Resampling::Stratified,
        Some("residual") => Resampling::Residual,
        Some("multinomial") => Resampling::Multinomial,
        _ => Resampling::Systematic,
    }
}

/// The filter with the number of particles, the proposal or the resampling that the user fixed, if any.
fn fixed(model: &ModelFile, settings: &Settings) -> Option<ParticleFilter<'static>> {
    let (count, word) = (settings.count(&PARTICLES), settings.word(&PROPOSAL));
    if count.is_none() && word.is_none() && settings.word(&RESAMPLING).is_none() {
        return None;
    }
    let proposal = match word {
        Some("guided") => Proposal::Guided,
        Some("auxiliary") => Proposal::Auxiliary,
        Some("twisted") => Proposal::Twisted,
        Some("rao-blackwellised") => Proposal::RaoBlackwellised,
        _ => Proposal::Bootstrap,
    };
    let filter = ParticleFilter::new(model.clone())
        .with_seed(settings.whole(&SEED).unwrap_or(0))
        .with_proposal(proposal)
        .with_resampling(resampling(settings));
    Some(
        count
            .into_iter()
            .fold(filter, ParticleFilter::with_particles),
    )
}

fn adaptive(model: &ModelFile, settings: &Settings) -> AdaptiveFilter<'static> {
    let filter = AdaptiveFilter::new(model.clone())
        .with_seed(settings.whole(&SEED).unwrap_or(0))
        .with_effort(settings.number(&EFFORT).unwrap_or(1.0))
        .with_resampling(resampling(settings));
    (settings.number(&MethodOption::TOLERANCE).into_iter())
        .fold(filter, AdaptiveFilter::with_tolerance)
}

impl From<SeriesLikelihood> for Total {
    fn from(total: SeriesLikelihood) -> Self {
        Self {
            log_likelihood: total.value,
            error: total.error,
            terms: total.terms,
            warning: total.warning,
            ..Self::default()
        }
    }
}

impl Method for Particle {
    fn about(&self) -> About {
        About {
            name: "particle",
            description: "The particle filter: any model, with a Monte Carlo standard error",
            options: &[
                MethodOption::TOLERANCE,
                EFFORT,
                PARTICLES,
                SEED,
                PROPOSAL,
                RESAMPLING,
            ],
            is_exact: true,
            is_deterministic: false,
            is_gaussian: false,
        }
    }

    fn outputs(&self, _: &ModelFile) -> Outputs {
        Outputs::ALL
    }

    fn filter(&self, model: &ModelFile, settings: &Settings) -> Result<Engine, MethodError> {
        Ok(match fixed(model, settings) {
            Some(filter) => Engine::from_filter(filter),
            None => Engine::from_filter(adaptive(model, settings)),
        })
    }

    fn smoother(&self, model: &ModelFile, settings: &Settings) -> Result<Engine, MethodError> {
        Ok(match fixed(model, settings) {
            Some(filter) => Engine::from_smoother(ParticleSmoother::new(filter)),
            None => Engine::from_smoother(adaptive(model, settings).with_history()),
        })
    }

    fn total(
        &self,
        model: &ModelFile,
        settings: &Settings,
        rows: &Series,
        _: &mut Warm,
        limits: &Limits<'_>,
    ) -> Result<Total, MethodError> {
        Ok(
            match fixed(model, settings).filter(|_| settings.word(&PROPOSAL).is_some()) {
                Some(mut filter) => Total::by_steps(&mut filter, rows, limits)?,
                None => adaptive(model, settings)
                    .log_likelihood(rows, settings.count(&PARTICLES))?
                    .into(),
            },
        )
    }

    fn check(&self, model: &ModelFile) -> Result<(), MethodError> {
        Ok(ParticleFilter::new(model).check()?)
    }
}
