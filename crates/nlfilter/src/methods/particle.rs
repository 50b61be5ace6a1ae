//! The particle filter.

use model_file::ModelFile;
use particle::{ParticleFilter, ParticleSmoother, Proposal, Resampling};

use super::{About, Engine, Method, MethodError, MethodOption, OptionKind, Outputs, Settings};

pub(super) const METHODS: &[&dyn Method] = &[&Particle];

const PARTICLES: MethodOption = MethodOption {
    name: "particles",
    placeholder: "N",
    help: "The number of particles [default: 10000]",
    kind: OptionKind::Count,
};

const SEED: MethodOption = MethodOption {
    name: "seed",
    placeholder: "S",
    help: "The seed of the random numbers [default: 0]",
    kind: OptionKind::Whole,
};

const PROPOSAL: MethodOption = MethodOption {
    name: "proposal",
    placeholder: "P",
    help: "Where particles come from: bootstrap, guided or auxiliary [default: bootstrap]",
    kind: OptionKind::Word(&["bootstrap", "guided", "auxiliary"]),
};

const RESAMPLING: MethodOption = MethodOption {
    name: "resampling",
    placeholder: "R",
    help: "How parents are drawn: systematic, stratified, residual or multinomial [default: systematic]",
    kind: OptionKind::Word(&["systematic", "stratified", "residual", "multinomial"]),
};

struct Particle;

fn configured(model: &ModelFile, settings: &Settings) -> ParticleFilter<'static> {
    let mut filter = ParticleFilter::new(model.clone());
    if let Some(count) = settings.count(&PARTICLES) {
        filter = filter.with_particles(count);
    }
    if let Some(seed) = settings.whole(&SEED) {
        filter = filter.with_seed(seed);
    }
    let proposal = match settings.word(&PROPOSAL) {
        Some("guided") => Proposal::Guided,
        Some("auxiliary") => Proposal::Auxiliary,
        _ => Proposal::Bootstrap,
    };
    let resampling = match settings.word(&RESAMPLING) {
        Some("stratified") => Resampling::Stratified,
        Some("residual") => Resampling::Residual,
        Some("multinomial") => Resampling::Multinomial,
        _ => Resampling::Systematic,
    };
    filter.with_proposal(proposal).with_resampling(resampling)
}

impl Method for Particle {
    fn about(&self) -> About {
        About {
            name: "particle",
            description: "The particle filter: any model, with a Monte Carlo standard error",
            options: &[PARTICLES, SEED, PROPOSAL, RESAMPLING],
            is_exact: true,
            is_deterministic: false,
            is_gaussian: false,
        }
    }

    fn outputs(&self, _: &ModelFile) -> Outputs {
        Outputs::ALL
    }

    fn filter(&self, model: &ModelFile, settings: &Settings) -> Result<Engine, MethodError> {
        Ok(Engine::from_filter(configured(model, settings)))
    }

    fn smoother(&self, model: &ModelFile, settings: &Settings) -> Result<Engine, MethodError> {
        let smoother = ParticleSmoother::new(configured(model, settings));
        Ok(Engine::from_smoother(smoother))
    }
}
