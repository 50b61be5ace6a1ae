//! Every form of entry, and the fine points of the format.

use model_file::{ModelFile, Place, TimeUnit, Variable};
use state_space::{EntryId, Form, Law, Model, Row, Stage};

use crate::{SENSOR, STEP, arguments_at, load, observing};

#[test]
fn every_law_takes_its_arguments_in_order() {
    for &law in Law::ALL {
        let count = law.argument_names().len();
        let model = load(&observing(&format!(
            "{}({})",
            law.name(),
            ["x", "y", "a"][..count].join(", ")
        )));
        assert_eq!(model.layout().entry(SENSOR).form(), Form::Draw(law));
        assert_eq!(
            arguments_at(&model, SENSOR, &Row::new(0, &[]), &[0.25, 0.5]),
            [0.25, 0.5, 0.75][..count]
        );
    }
}

#[test]
fn states_follow_the_transition_and_targets_their_key() {
    let model = load(
        r#"time = "Day of year"
        time_unit = "hour"
        [observation]
        "Flow (m³/s)" = "v"
        [initial]
        "v, p" = "mvnormal([1, 2], [[1, -1], [-1, 1]])"
        [transition]
        "p , v" = """mvnormal([p + dt*v, v],
            [[dt^3/3, dt^2/2], [0.5*dt*dt, dt]])""""#,
    );
    let layout = model.layout();
    assert_eq!(
        (model.time_column(), model.time_unit()),
        (Some("Day of year"), Some(TimeUnit::Hours))
    );
    assert_eq!(layout.states(), ["p", "v"]);
    assert_eq!(layout.observations(), ["Flow (m³/s)"]);
    assert_eq!(
        layout
            .entry(EntryId {
                stage: Stage::Initial,
                index: 0
            })
            .targets(),
        [1, 0]
    );
    assert_eq!(layout.entry(SENSOR).form(), Form::Exact);
    let row = Row::new(1, &[]).with_time(9.0, 3.0);
    assert_eq!(
        arguments_at(&model, STEP, &row, &[1.0, 2.0]),
        [7.0, 2.0, 9.0, 4.5, 4.5, 3.0]
    );
    assert_eq!(model.place(STEP), Place { line: 8, column: 9 });
    assert!(
        model
            .annotate(SENSOR, "trouble")
            .starts_with("trouble\n --> model:4:9")
    );
}

#[test]
fn diffusions_and_paths() {
    let model = load(
        r#"initial = { x = 0, y = 0.5 }
        [transition]
        "x, y" = { drift = ["y", "t"], diffusion = [[1, "x", 0], ["2", 3, "y"]] }
        [observation]
        z = { drift = "x^3", diffusion = 0.5 }"#,
    );
    let row = Row::new(1, &[]).with_time(9.0, 4.0);
    assert_eq!(
        model.layout().entry(STEP).form(),
        Form::Diffusion { noises: 3 }
    );
    assert_eq!(
        arguments_at(&model, STEP, &row, &[5.0, 6.0]),
        [6.0, 9.0, 1.0, 5.0, 0.0, 2.0, 3.0, 6.0]
    );
    assert!(model.layout().entry(SENSOR).is_increment());
    assert_eq!(model.layout().entry(SENSOR).varies_by_row(), [true, true]);
    assert_eq!(arguments_at(&model, SENSOR, &row, &[2.0, 0.0]), [32.0, 1.0]);
    assert_eq!(model.formulas(SENSOR)[0].to_string(), "x^3");
}

#[test]
fn the_files_names_hide_the_built_in_ones() {
    let model = load(
        "inputs = ['k']
        parameters = { dt = 100, pi = 3, gamma = 2, exp = 5 }
        initial.t = 0
        transition.t = { drift = 'gamma*exp(0)*exp', diffusion = 0 }
        observation.t = { drift = 't + k + dt + pi', diffusion = 1 }",
    );
    let row = Row::new(9, &[]).with_time(50.0, 4.0).with_inputs(&[20.0]);
    assert_eq!(arguments_at(&model, STEP, &row, &[1.0]), [10.0, 0.0]);
    assert_eq!(
        arguments_at(&model, SENSOR, &row, &[1.0]),
        [4.0 * 124.0, 2.0]
    );
    assert_eq!(
        ["t", "k", "dt"].map(|name| model.variable(name)),
        [Some(Variable::State(0)), Some(Variable::Input(0)), None]
    );
}

#[test]
fn files_from_windows_editors_read_the_same() {
    let text = "# Température à la surface\n[initial]\nx = 0\n[transition]\nx = 'x'\n[observation]\n'Température °C' = 'normal(x, 2)'\n";
    let windows = text.replace('\n', "\r\n");
    let marked = format!("\u{feff}{windows}");
    let files: [Vec<u8>; 8] = [
        windows.clone().into(),
        marked.clone().into(),
        text.replace('\n', "\r").into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        windows.chars().map(|latin| latin as u8).collect(),
    ];
    for bytes in files {
        let model = ModelFile::from_bytes("model.toml", &bytes).unwrap();
        assert_eq!(model.layout(), load(text).layout());
        assert_eq!(model.place(SENSOR).line, 7);
    }
}
