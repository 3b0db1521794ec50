//! `weir check`, and the commands that only print.

use std::{fs, path::Path};

use weir_e2e::{
    Project,
    broker::{document, secret},
    process::{self, Output},
    weir,
};

const SHOP: &str = "\
apiVersion: weir.dev/v1
kind: Broker
metadata: {name: main}
spec:
  kafka: {bootstrapServers: [\"kafka:9092\"]}
---
apiVersion: weir.dev/v1
kind: Topic
metadata:
  name: orders
  annotations: {note: für Käufer}
spec:
  brokerRef: {name: main}
  retention: 7d
";

async fn check(input: impl AsRef<[u8]>, flags: &[&str]) -> Output {
    weir(&[&["check", "-f", "-"], flags].concat(), input).await
}

/// The files of a folder of `e2e/manifests`, with their text.
fn corpus(folder: &str) -> Vec<(String, String)> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("manifests").join(folder);
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let files = paths.map(|path| (path.display().to_string(), fs::read_to_string(path).unwrap()));
    let files: Vec<_> = files.collect();
    assert!(!files.is_empty());
    files
}

#[tokio::test]
async fn the_corpus_that_a_cluster_accepts_is_accepted() {
    for (path, _) in corpus("accepted") {
        weir(&["check", "-f", &path], "").await.exited(0).says("1 resource read");
    }
}

/// The first line of each file is a comment with what the message must say.
#[tokio::test]
async fn the_corpus_that_a_cluster_refuses_is_refused_for_its_one_fault() {
    for (path, text) in corpus("refused") {
        let expected = text.lines().next().unwrap().strip_prefix("# ").unwrap();
        weir(&["check", "-f", &path], "").await.exited(1).says(expected).says(": 1 error,");
    }
}

#[tokio::test]
async fn every_fault_comes_in_one_run_with_its_line() {
    let faulty = SHOP.replace("7d", "7 days\n  deletionPolicy: delete")
        + "---\nbroken: [\n---\n"
        + "apiVersion: weir.dev/v1\nkind: Subscription\nmetadata: {name: app}\nspec:\n"
        + "  serviceAccountName: app\n  produce:\n    - topic: orders\n    - topic: invoices\n"
        + "  consume:\n    - topic: orders\n      startForm: Latest\n";
    let output = check(faulty, &[]).await.exited(1);
    let lines: Vec<_> = output.stderr.lines().collect();
    let expected = [
        "<stdin>:14: error: Topic default/orders: spec.retention: \"7 days\" is not a duration",
        "<stdin>:15: error: Topic default/orders: spec.deletionPolicy: \"delete\" is not one of \
         Retain, Delete. Did you mean \"Delete\"?",
        "<stdin>:17: error: not valid YAML: ",
        "<stdin>:26: error: Subscription default/app: spec.produce[1].topic: Topic default/invoices \
         does not exist",
        "<stdin>:29: error: Subscription default/app: spec.consume[0].startForm: unknown field. \
         Did you mean \"startFrom\"?",
    ];
    assert_eq!(lines.len(), expected.len(), "{}", output.stderr);
    for (line, start) in lines.iter().zip(expected) {
        assert!(line.starts_with(start), "{line}");
    }
}

#[tokio::test]
async fn what_is_missing_is_an_error_only_where_the_manifests_look_whole() {
    let lone = document("Topic", "extra", "brokerRef: {name: mian}");
    check(&lone, &[]).await.exited(0).says("warning: Topic default/extra");
    check(&lone, &["--strict"]).await.exited(1).says("error: Topic default/extra");

    let whole = SHOP.to_owned() + &lone;
    check(&whole, &[]).await.exited(1).says("Did you mean \"main\"?");
    check(&whole, &["--partial"]).await.exited(0).says("0 errors, 1 warning");

    let twice = format!("{SHOP}{}", document("Topic", "orders", "brokerRef: {name: main}"));
    check(twice, &["--partial"]).await.exited(1).says("already declared at <stdin>:10");
}

#[tokio::test]
async fn files_are_read_however_they_were_saved() {
    let faulty = SHOP.replace("7d", "7x");
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let marked = format!("\u{feff}{faulty}");
    let forms: [Vec<u8>; 7] = [
        marked.clone().into(),
        faulty.replace('\n', "\r\n").into(),
        faulty.replace("---", "--- # the topic").trim_end().into(),
        format!("{faulty}...\n---\n# nothing\n---\n").into(),
        utf16(&marked.replace('\n', "\r\n"), u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&faulty, u16::to_le_bytes),
    ];
    for form in forms {
        check(form, &[])
            .await
            .exited(1)
            .says("<stdin>:14: error: Topic")
            .says("1 error, 0 warnings");
    }
    let latin1: Vec<u8> = SHOP.chars().map(|letter| u8::try_from(letter).unwrap()).collect();
    check(latin1, &[]).await.exited(1).says("<stdin>:11: error").says("save the file as UTF-8");
    let coloured = SHOP.replace("name: orders", r#"name: "\e[31morders\n""#);
    check(coloured, &[]).await.exited(1).says(r"Topic default/\u{1b}[31morders\n: metadata.name");
    check(format!("// shop\n{SHOP}"), &[]).await.exited(1).says("// starts no comment");
    check("", &[]).await.exited(1).says("no manifest to check");
}

#[tokio::test]
async fn folders_and_lists_are_read_and_other_kinds_ignored() {
    let project = Project::new(SHOP);
    let topic = serde_json::json!({
        "apiVersion": "weir.dev/v1", "kind": "Topic", "metadata": {"name": "listed"},
        "spec": {"brokerRef": {"name": "main"}},
    });
    let other = serde_json::json!({
        "apiVersion": "eventing.knative.dev/v1", "kind": "Broker", "metadata": {"name": "main"},
    });
    let list = serde_json::json!({"apiVersion": "v1", "kind": "List", "items": [topic, other]});
    project.write_file("manifests/deep/er/list.json", format!("{list:#}").replace("  ", "\t"));
    project.write_file("manifests/kustomization.yaml", "resources: [weir.yaml]\n");
    project.write_file("manifests/README.md", "not: [yaml");
    project.write_file("manifests/.hidden/old.yaml", SHOP);
    std::os::unix::fs::symlink("..", project.path("manifests/deep/loop")).unwrap();

    let printed = project.run("check", &["--strict"]).await.ok();
    assert_eq!(
        printed,
        "3 resources read, 1 object of other kinds ignored: 0 errors, 0 warnings\n"
    );
    project
        .run("check", &["-f", "absent.yaml"])
        .await
        .exited(1)
        .says("absent.yaml: error: cannot be read");
}

#[tokio::test]
async fn secrets_and_namespaces_count_and_no_secret_is_shown() {
    let spec = "kafka: {bootstrapServers: ['kafka:9092']}, adminSecretName: admin, \
                allowedNamespaces: {matchLabels: {team: shop}}";
    let guest =
        document("Topic", "orders, namespace: shop", "brokerRef: {name: main, namespace: default}");
    let resources = document("Broker", "main", spec) + &guest;
    check(&resources, &[])
        .await
        .exited(0)
        .says("Secret default/admin does not exist")
        .says("2 warnings");

    let namespace =
        "---\napiVersion: v1\nkind: Namespace\nmetadata: {name: shop, labels: {team: shop}}\n";
    let with = |data: &str| {
        format!("{resources}{namespace}{}data: {data}\n", secret("admin", &[("username", "u")]))
    };
    check(with("{password: aHVudGVyMg==}"), &["--strict"]).await.ok();
    for (data, cause) in [
        ("{password: hunter2!}", "is not base64"),
        ("{password: 4711}", "is not text; put it in quotes"),
        ("{password: \"hunter2}", "not valid YAML"),
    ] {
        let output = check(with(data), &[]).await.exited(1);
        output.says(cause);
        assert!(
            !output.stderr.contains("hunter2") && !output.stderr.contains("4711"),
            "{}",
            output.stderr
        );
    }
}

#[tokio::test]
async fn aliases_cannot_exhaust_memory() {
    let levels = (1..30).map(|n| format!("l{n}: &l{n} [{}]\n", format!("*l{},", n - 1).repeat(9)));
    let bomb: String = ["l0: &l0 x\n".to_owned()].into_iter().chain(levels).collect();
    check(bomb, &[]).await.exited(1).says("not valid YAML");
}

#[tokio::test]
async fn crds_prints_the_committed_definitions() {
    let printed = weir(&["crds"], "").await.ok();
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../crds/manifests");
    let files = ["brokers", "topics", "subscriptions", "apiendpoints"];
    let files = files.map(|name| fs::read_to_string(folder.join(format!("{name}.yaml"))).unwrap());
    assert!(printed == files.join("---\n"), "`weir crds` differs from crds/manifests");
}

#[tokio::test]
async fn bash_completes_commands() {
    let script = weir(&["completions", "bash"], "").await.ok();
    let complete =
        "COMP_WORDS=(weir ch); COMP_CWORD=1; _weir weir ch weir; echo \"${COMPREPLY[@]}\"";
    assert_eq!(process::run(process::command("bash"), script + complete).await.ok(), "check\n");
}
