//! The last event id.

use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::{Value, json};
use weir_e2e::{Api, Broker, Server, Tenant, eventually, streams::Events};

use super::{
    CLIENT, assert_failure, both_ways, contents, endpoint, events, items, next_event, publish,
    read, take, topics,
};

on_logs!(pages_follow_their_cursors, a_stream_resumes_without_a_gap_in_any_topic_or_partition);

/// The page after `cursor`, which is not escaped but for its `#`.
async fn page_after(api: &Api, path: &str, cursor: &str, limit: usize) -> Value {
    api.get(&format!("{path}?limit={limit}&cursor={}", cursor.replace('#', "%23")))
        .await
        .expect(200)
}

fn next_cursor(page: &Value) -> &str {
    page["pagination"]["nextCursor"].as_str().unwrap()
}

async fn pages_follow_their_cursors(broker: Broker) {
    let t = broker.tenant().await;
    let serving = |name, settings: Value| {
        endpoint(
            &t,
            name,
            &settings,
            &json!({"routes": both_ways(&format!("/{name}/{{topic}}"), "{topic}")}),
        )
    };
    let entries = [("least", ""), ("most", "qos: AtMostOnce")];
    let dev = Server::dev(
        &(topics(&t, "kafka: {partitions: 1}", &entries)
            + &serving("encoded", json!({}))
            + &serving("plain", json!({"encodeMessageId": false}))),
    )
    .await;
    let api = &dev.api;

    for topic in ["least", "most"] {
        let (name, encoded, plain) =
            (t.name(topic), &format!("/encoded/{topic}"), &format!("/plain/{topic}"));
        let empty = api.get(plain).await.expect(200);
        assert_eq!(
            empty,
            json!({"items": [], "pagination": {"nextCursor": format!("{name}@0#-1")}})
        );
        for number in 0..5 {
            publish(api, plain, &number.to_string()).await;
        }
        assert_eq!(take(api, encoded, 1).await[0]["id"], STANDARD.encode(format!("{name}@0#0")));

        // That page may have been lost, so the cursor from before it gives its message again.
        let (mut cursor, mut all) = (next_cursor(&empty).to_owned(), Vec::new());
        while all.len() < 5 {
            let page = page_after(api, encoded, &cursor, 2).await;
            assert_eq!(page["pagination"]["limit"], "2");
            assert!(items(&page).last().is_none_or(|last| last["id"] == next_cursor(&page)));
            all.extend_from_slice(items(&page));
            next_cursor(&page).clone_into(&mut cursor);
        }
        assert_eq!(contents(&all), ["0", "1", "2", "3", "4"]);
        let end = page_after(api, plain, &cursor, 2).await;
        assert_eq!((items(&end).len(), next_cursor(&end)), (0, &*format!("{name}@0#4")));

        let text = api
            .with_header("accept", "text/plain")
            .get(&format!("{plain}?cursor={cursor}&limit=1"))
            .await;
        assert_eq!(text.text, format!("items\n\npagination\nnextCursor: {name}@0#4\nlimit: 1"));
        let xml = api
            .with_header("accept", "application/xml")
            .get(&format!("{plain}?cursor={cursor}"))
            .await;
        let pagination = format!("<pagination><nextCursor>{name}@0#4</nextCursor></pagination>");
        assert_eq!(xml.text, format!("<response><items></items>{pagination}</response>"));

        // What the cursors have passed is consumed.
        publish(api, plain, "5").await;
        assert_eq!(read(api, plain, 1).await, ["5"]);
        for nonsense in ["!", "AAAA", "orders@0", "orders@0%23x"] {
            assert_failure(&api.get(&format!("{plain}?cursor={nonsense}")).await, 400, "malformed");
        }
    }
}

/// The id and the data of each of the next `count` events.
async fn take_events(stream: &mut Events, count: usize) -> Vec<(String, String)> {
    let mut all = Vec::new();
    for _ in 0..count {
        let event = next_event(stream).await;
        let field =
            |name| event.lines().find_map(|line| line.strip_prefix(name)).unwrap().to_owned();
        all.push((field("id: "), field("data: ")));
    }
    all
}

fn sorted_data(events: &[(String, String)]) -> Vec<&str> {
    let mut data: Vec<_> = events.iter().map(|(_, data)| data.as_str()).collect();
    data.sort_unstable();
    data
}

fn two_topics(t: &Tenant) -> String {
    let routes = json!({"routes": [
        {"path": "/{topic}", "produce": {"topic": "{topic}", "key": "{#message.content}"}},
        {"path": "/all", "consume": {"topic": "orders, returns"}},
    ]});
    topics(t, "kafka: {partitions: 3}", &[("orders", ""), ("returns", "qos: AtMostOnce")])
        + &endpoint(t, "shop", &json!({"encodeMessageId": false}), &routes)
}

async fn a_stream_resumes_without_a_gap_in_any_topic_or_partition(broker: Broker) {
    let t = broker.tenant().await;
    let dev = Server::dev(&two_topics(&t)).await;
    let api = dev.api.with_header(CLIENT, "board");
    let publish_all = async |numbers: std::ops::Range<u32>| {
        for number in numbers {
            publish(&api, ["/orders", "/returns"][number as usize % 2], &number.to_string()).await;
        }
    };
    let mut first = events(&api, "/all").await;
    publish_all(0..1).await;
    let (id, _) = take_events(&mut first, 1).await.remove(0);
    let partitions = if broker == Broker::Kafka { 3 } else { 1 };
    let (orders, returns) = id.split_once(';').unwrap();
    assert!(
        orders.starts_with(&(t.name("orders") + "@0#")) && orders.matches("#0").count() == 1,
        "{id}"
    );
    let untouched: Vec<_> = (0..partitions).map(|partition| format!("{partition}#-1")).collect();
    assert_eq!(returns, format!("{}@{}", t.name("returns"), untouched.join(",")));

    // These are lost on their way. The server does not notice, and goes on sending there.
    publish_all(1..10).await;
    let lost = take_events(&mut first, 9).await;
    let mut second = events(&api.with_header("last-event-id", &id), "/all").await;
    assert_eq!(sorted_data(&take_events(&mut second, 9).await), sorted_data(&lost));
    publish_all(10..14).await;
    let later = take_events(&mut second, 4).await;
    assert_eq!(sorted_data(&later), ["10", "11", "12", "13"]);
    drop((first, second));

    publish_all(14..16).await;
    let mut rest = eventually("the last two", async || {
        Some(page_after(&api, "/all", &later[3].0, 2).await).filter(|page| items(page).len() == 2)
    })
    .await;
    rest["items"].as_array_mut().unwrap().sort_by_key(|item| item["content"].to_string());
    assert_eq!(contents(items(&rest)), ["14", "15"]);
}
