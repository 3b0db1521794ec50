//! Runs Kafka's own command-line tools, to check Weir's results independently.

use std::process::Command;

use super::{Kafka, Security};
use crate::process::{self, Output, Process};

/// The JVM's flags for a quick start on little CPU, at the cost of peak speed.
pub(crate) const QUICK_START: [&str; 4] = [
    "-XX:TieredStopAtLevel=1",
    "-XX:+UseSerialGC",
    "-XX:+UnlockDiagnosticVMOptions",
    "-XX:-BytecodeVerificationRemote",
];

/// One of Kafka's command-line tools.
#[derive(Clone, Copy, Debug)]
pub enum Tool {
    /// `kafka-acls`
    Acls,
    /// `kafka-configs`
    Configs,
    /// `kafka-console-consumer`
    Consumer,
    /// `kafka-delete-records`
    DeleteRecords,
    /// `kafka-consumer-groups`
    Groups,
    /// `kafka-get-offsets`
    Offsets,
    /// `kafka-console-producer`
    Producer,
    /// `kafka-topics`
    Topics,
}

impl Tool {
    fn class(self) -> &'static str {
        match self {
            Self::Acls => "org.apache.kafka.tools.AclCommand",
            Self::Configs => "org.apache.kafka.tools.ConfigCommand",
            Self::Consumer => "org.apache.kafka.tools.consumer.ConsoleConsumer",
            Self::DeleteRecords => "org.apache.kafka.tools.DeleteRecordsCommand",
            Self::Groups => "org.apache.kafka.tools.consumer.group.ConsumerGroupCommand",
            Self::Offsets => "org.apache.kafka.tools.GetOffsetShell",
            Self::Producer => "org.apache.kafka.tools.ConsoleProducer",
            Self::Topics => "org.apache.kafka.tools.TopicCommand",
        }
    }
}

impl Kafka {
    /// Runs a tool as a super user. It must succeed. `args` are split at spaces.
    pub async fn tool(&self, tool: Tool, args: &str) -> String {
        self.tool_with(tool, &args.split_whitespace().collect::<Vec<_>>(), "").await.ok()
    }

    /// Runs a tool as a super user, with `input` as its standard input.
    pub async fn tool_with(&self, tool: Tool, args: &[&str], input: impl AsRef<[u8]>) -> Output {
        process::run(self.tool_command(tool, Security::Plaintext, args), input).await
    }

    /// Starts a tool as a super user, and does not wait.
    pub fn spawn_tool(&self, tool: Tool, args: &[&str]) -> Process {
        Process::spawn(self.tool_command(tool, Security::Plaintext, args))
    }

    /// Runs a tool as a user of SCRAM-SHA-512, to see what Kafka lets that user do.
    pub async fn tool_as(
        &self,
        (username, password): (&str, &str),
        tool: Tool,
        args: &[&str],
        input: impl AsRef<[u8]>,
    ) -> Output {
        let folder = crate::scratch::folder();
        let file = folder.path().join("client.properties");
        let properties = format!(
            "security.protocol=SASL_PLAINTEXT\nsasl.mechanism=SCRAM-SHA-512\n\
             sasl.jaas.config=org.apache.kafka.common.security.scram.ScramLoginModule required \
             username=\"{username}\" password=\"{password}\";\n"
        );
        std::fs::write(&file, properties).unwrap();
        let mut command = self.tool_command(tool, Security::ScramSha512, args);
        command.arg("--command-config").arg(file);
        process::run(command, input).await
    }

    fn tool_command(&self, tool: Tool, security: Security, args: &[&str]) -> Command {
        let mut command = java(&QUICK_START, "warn", tool.class());
        command.arg("--bootstrap-server").arg(self.address(security).to_string()).args(args);
        command
    }
}

/// A command that runs a class from Kafka's jars.
pub(super) fn java(flags: &[&str], log_level: &str, class: &str) -> Command {
    let [libs, classes] =
        ["libs", "classes.jsa"].map(|name| crate::scratch::cache().join("kafka").join(name));
    assert!(libs.is_dir(), "Kafka is not in {}; e2e/run installs it", libs.display());
    let mut command = process::command("java");
    command.args(["-XX:-UsePerfData", "-Xmx768m", "-Dfile.encoding=UTF-8"]).args(flags);
    command.arg(format!("-Dorg.slf4j.simpleLogger.defaultLogLevel={log_level}"));
    command.arg(format!("-XX:SharedArchiveFile={}", classes.display()));
    command.arg("-cp").arg(libs.join("*")).arg(class);
    command
}
