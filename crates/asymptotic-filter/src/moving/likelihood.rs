//! A row's likelihood, split about a point into a Gaussian part and the Taylor series of the rest.

use kalman_core::dense::add_scaled;
use numerics::{Scalar, Taylor, normal::LN_SQRT_2PI};
use state_space::{Context, Differentiable, Entry, ErrorKind, Form, Law, Result, Row, Stage};

use super::conditioning::Conditioning;
use super::expansion::Expansion;
use super::sources::{check_derivatives, factor_covariance};
use crate::algebra::Shape;
use crate::expander::{Expander, check_arguments};

#[derive(Clone)]
pub(super) struct LocalLikelihood {
    /// The prior times the Gaussian part.
    pub gaussian: Conditioning,
    /// The log-likelihood's Taylor series, less `misfit`. Its terms of degree d > 2 are of order d − 2.
    pub log_density: Vec<f64>,
    /// The terms that come from a sensor's residual at the point times its curvature: order d − 1.
    pub misfit: Vec<f64>,
    /// The log-likelihood at the point, but for a constant.
    pub height: f64,
    /// Whether the product with the prior has a peak. If not, the Gaussian part lacks its curvature.
    pub has_peak: bool,
    /// Up to degree 2, the log-density of the observations whose noise is not additive and Gaussian.
    newton: Vec<f64>,
    has_newton: bool,
    pub has_exact: bool,
    coefficients: Vec<f64>,
    spare: Vec<f64>,
    pivots: Vec<usize>,
}

/// What one evaluation shares among its entries.
#[derive(Clone, Copy)]
pub(super) struct Setting<'a> {
    pub model: &'a dyn Differentiable,
    pub context: Context<'a>,
    pub shape: &'a Shape,
    pub prior: &'a Expansion,
    /// Whether the series of the rest is wanted.
    pub has_rest: bool,
}

impl LocalLikelihood {
    pub(crate) fn new(shape: &Shape, observations: usize) -> Self {
        let (count, side) = (shape.monomials.count(), shape.states.max(observations));
        Self {
            gaussian: Conditioning::new(shape.states),
            log_density: vec![0.0; count],
            misfit: vec![0.0; count],
            height: 0.0,
            has_peak: true,
            newton: vec![0.0; shape.monomials.count_up_to(2)],
            has_newton: false,
            has_exact: false,
            coefficients: vec![0.0; count],
            spare: vec![0.0; 2 * side * side],
            pivots: vec![0; observations],
        }
    }

    pub(crate) fn expand(
        &mut self,
        setting: Setting<'_>,
        expander: &mut Expander,
        point: &[f64],
    ) -> Result<()> {
        let Setting {
            model,
            context,
            shape,
            prior,
            ..
        } = setting;
        let n = shape.states;
        self.gaussian.begin(prior, point);
        if setting.has_rest {
            self.log_density.fill(0.0);
            self.misfit.fill(0.0);
        }
        if self.has_newton {
            self.newton.fill(0.0);
        }
        (self.height, self.has_peak, self.has_newton, self.has_exact) = (0.0, true, false, false);
        let entries = model.layout().entries_with_ids(Stage::Observation);
        for (id, entry) in entries.filter(|(_, entry)| entry.is_observed(context.row)) {
            let add = |arguments: &mut [Taylor]| self.add_entry(&setting, entry, arguments);
            let outcome = expander.expand(model, (id, context), point, add);
            outcome.map_err(|kind| model.layout().error_in(id, kind))?;
        }
        if self.has_exact {
            self.gaussian.clear_known(prior);
        }
        if self.has_newton {
            let (value, gradient, hessian) = (
                self.newton[0],
                &self.newton[1..=n],
                &mut self.spare[..n * n],
            );
            self.height += value;
            hessian.fill(0.0);
            shape.add_hessian(&self.newton, hessian);
            self.has_peak = self.gaussian.weigh(value, gradient, hessian);
            if !self.has_peak {
                hessian.fill(0.0);
                self.gaussian.weigh(value, gradient, hessian);
            }
        }
        Ok(())
    }

    #[inline]
    fn add_entry(
        &mut self,
        setting: &Setting,
        entry: &Entry,
        arguments: &mut [Taylor],
    ) -> Result<(), ErrorKind> {
        let row = setting.context.row;
        if entry.form() == Form::JointNormal {
            return self.add_joint(setting, entry, row, arguments);
        }
        check_arguments(entry, arguments)?;
        let value = row.observations()[entry.targets()[0]].unwrap_or(f64::NAN);
        match entry.form() {
            Form::Draw(Law::Normal) => {
                self.add_normal(setting, value, arguments[0] - value, arguments[1])
            }
            Form::Draw(law) => self.add_log_density(law.log_density(value.into(), arguments)),
            _ => self.add_normal(setting, value, arguments[0] - value, Taylor::default()),
        }
    }

    /// Conditions each observed target on the earlier ones, which leaves independent normal residuals.
    fn add_joint(
        &mut self,
        setting: &Setting,
        entry: &Entry,
        row: &Row,
        arguments: &mut [Taylor],
    ) -> Result<(), ErrorKind> {
        let count = entry.targets().len();
        let value = |i: usize| row.observations()[entry.targets()[i]];
        let observed = || (0..count).filter_map(|i| Some((i, value(i)?)));
        for i in (0..count).filter(|&i| value(i).is_none()) {
            arguments[i] = Taylor::default();
            for j in 0..count {
                arguments[count * (1 + i) + j] = Taylor::default();
                arguments[count * (1 + j) + i] = Taylor::default();
            }
        }
        check_arguments(entry, arguments)?;
        let (residuals, covariance) = arguments.split_at_mut(count);
        factor_covariance(covariance, &mut self.spare, &mut self.pivots[..count])?;
        observed().for_each(|(i, value)| residuals[i] -= value);
        for (i, value) in observed() {
            let variance = covariance[i * (count + 1)];
            let rounding = 4.0 * count as f64 * f64::EPSILON * self.spare[i * (count + 1)];
            if variance.value() <= rounding {
                self.add_normal(setting, value, residuals[i], Taylor::default())?;
                continue;
            }
            self.add_normal(setting, value, residuals[i], variance.sqrt())?;
            for j in i + 1..count {
                let share = covariance[j * count + i] / variance;
                let explained = share * residuals[i];
                residuals[j] -= explained;
                for k in i + 1..=j {
                    let explained = share * covariance[k * count + i];
                    covariance[j * count + k] -= explained;
                }
            }
        }
        Ok(())
    }

    #[inline]
    fn add_normal(
        &mut self,
        setting: &Setting,
        value: f64,
        residual: Taylor,
        sd: Taylor,
    ) -> Result<(), ErrorKind> {
        let n = setting.shape.states;
        if !sd.is_constant() {
            let standard = residual / sd;
            return self.add_log_density(standard * standard * -0.5 - sd.ln() - LN_SQRT_2PI);
        }
        let (sd, count) = (
            sd.value(),
            if setting.has_rest {
                self.coefficients.len()
            } else {
                1 + n
            },
        );
        let coefficients = &mut self.coefficients[..count];
        residual.write_coefficients(coefficients);
        check_derivatives(coefficients)?;
        let at_point = coefficients[0];
        // Only an exact reading needs the size of the terms in its prediction.
        let terms =
            (coefficients[1..=n].iter().zip(&setting.prior.centre)).take_while(|_| sd == 0.0);
        let size = terms.fold(value.abs(), |size, (slope, centre)| {
            size + (slope * centre).abs()
        });
        (self.gaussian).observe([at_point, sd, size], &coefficients[1..=n])?;
        if sd == 0.0 {
            self.has_exact = true;
            let is_curved =
                setting.shape.order > 0 && coefficients[1 + n..].iter().any(|&c| c != 0.0);
            return if is_curved {
                Err(super::applicability::NEEDS_NOISE)
            } else {
                Ok(())
            };
        }
        let precision = sd.recip();
        self.height -= 0.5 * (at_point * precision).powi(2);
        if setting.has_rest {
            add_scaled(
                &mut self.misfit,
                -at_point * precision * precision,
                coefficients,
            );
            let change = (residual - at_point) * precision;
            (change * change).write_coefficients(coefficients);
            add_scaled(&mut self.log_density, -0.5, coefficients);
        }
        Ok(())
    }

    fn add_log_density(&mut self, series: Taylor) -> Result<(), ErrorKind> {
        if !series.value().is_finite() {
            return Err(ErrorKind::NotFinite {
                quantity: "the log-density at the estimate",
            });
        }
        series.write_coefficients(&mut self.coefficients);
        check_derivatives(&self.coefficients)?;
        self.has_newton = true;
        add_scaled(&mut self.newton, 1.0, &self.coefficients);
        add_scaled(&mut self.log_density, 1.0, &self.coefficients);
        Ok(())
    }
}
